"""Terms of a regression: products of up to two lines, hinges or steps in the inputs, and one function of the action."""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.storage import storable

# The shapes of a factor, beside +1 and -1 for hinges.
LINE = 0.0
STEP = 2.0


@storable
@dataclass(frozen=True)
class Terms:
    """p terms. Each is factor(x[inputs[0]]) * factor(x[inputs[1]]) * (column `action` of an action table)."""

    inputs: Ints
    """Shape (p, 2); -1 is the constant 1."""
    knots: Floats
    """Shape (p, 2)."""
    shapes: Floats
    """Shape (p, 2). `LINE`: x - knot. `STEP`: x >= knot. Otherwise a hinge, max(0, shape * (x - knot))."""
    action: Ints
    """Shape (p,). Column 0 of the action table is the constant 1."""

    def history_part(self, x: Floats) -> Floats:
        """The terms without their action factor, (n, p)."""
        used, places = np.unique(self.inputs, return_inverse=True)
        columns = input_columns(x, used)
        places = places.reshape(self.inputs.shape)
        product = factor_values(columns, places[:, 0], self.knots[:, 0], self.shapes[:, 0])
        paired = self.inputs[:, 1] >= 0
        product[paired] *= factor_values(columns, places[paired, 1], self.knots[paired, 1], self.shapes[paired, 1])
        return product.T

    def take(self, kept: Bools) -> "Terms":
        return Terms(self.inputs[kept], self.knots[kept], self.shapes[kept], self.action[kept])


CONSTANT = Terms(np.full((1, 2), -1), np.zeros((1, 2)), np.full((1, 2), LINE), np.zeros(1, dtype=int))


def with_constant(action_table: Floats) -> Floats:
    """An action table as `Terms` expects it."""
    return np.column_stack([np.ones(len(action_table)), action_table]).astype(np.float32)


def input_columns(x: Floats, wanted: Ints | None = None) -> Floats:
    """Each input as a contiguous row, then the constant: (d + 1, n). Or those `wanted`, where -1 is the constant."""
    wanted = np.append(np.arange(x.shape[1]), -1) if wanted is None else wanted
    columns = np.ones((len(wanted), len(x)), dtype=np.float32)
    inputs = np.flatnonzero(wanted >= 0)
    for start in range(0, len(x), 512):  # transposing in blocks stays in the cache
        columns[inputs, start : start + 512] = x[start : start + 512].T[wanted[inputs]]
    return columns


def factor_values(columns: Floats, inputs: Ints, knots: Floats, shapes: Floats) -> Floats:
    """Shape (len(inputs), n)."""
    values = np.empty((len(inputs), columns.shape[1]), dtype=np.float32)
    zeros = np.zeros(columns.shape[1], dtype=np.float32)  # against a scalar, NumPy's maximum is twice as slow
    for row, index, knot, shape in zip(values, inputs.tolist(), knots.tolist(), shapes.tolist(), strict=True):
        if shape == STEP:
            row[:] = columns[index] >= knot
        elif shape == LINE:
            np.subtract(columns[index], knot, out=row)
        elif shape > 0:
            np.maximum(np.subtract(columns[index], knot, out=row), zeros, out=row)
        else:
            np.maximum(np.subtract(knot, columns[index], out=row), zeros, out=row)
    return values

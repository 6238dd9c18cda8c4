"""Which kernels the additive GP sums: a dense start, and the blocks of curves and products that the evidence admits."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.dynamics.evidence import WEIGHTS, Posterior, log_evidence
from polar_core.features import Layout, action_features
from polar_core.terms import LINE, STEP, Terms, factor_values

Factor = tuple[int, float, float]
"""Input, knot and shape, as in `Terms`."""
Term = tuple[Factor, Factor, int]
"""Two factors and a column of the action table."""

ONE: Factor = (-1, 0.0, LINE)

_HINGES = ((0.1, -1.0), (0.3, -1.0), (0.5, 1.0), (0.7, 1.0), (0.9, 1.0))
_STEPS = tuple((level, STEP) for level in (0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95))
_MAX_LINES, _MAX_ACTIVE, _MAX_DENSE = 260, 64, 220
_MAX_PARENTS, _MAX_PAIRED_DOSES, _MAX_MODIFIERS = 12, 4, 5
_SHORTLIST = 150
_STRONG = 9.0  # a squared z score
_HEREDITY = 1.5  # the log evidence that is asked of a block whose inputs are known to matter


class Block(NamedTuple):
    """Terms that are admitted together, and then form a family."""

    terms: tuple[Term, ...]
    price: float
    """The log evidence that it must gain: the log of the number of its rivals."""
    promise: float = np.inf


class ActionColumns(NamedTuple):
    """Functions of the action. The first is 1, and the others have mean 0 in the data."""

    table: Floats
    doses: dict[int, list[int]]
    """The column of each coordinate, commonest first, with those that bend its dose response."""
    families: list[list[int]]

    @classmethod
    def of(cls, coordinates: Floats, actions: Ints) -> "ActionColumns":
        shares = (np.bincount(actions, minlength=len(coordinates)) + 1e-3) / (len(actions) + 1e-3 * len(coordinates))
        columns: list[Floats] = [np.ones(len(coordinates))]

        def add(new: Sequence[Floats]) -> list[int]:
            columns.extend(column - shares @ column for column in new)
            return list(range(len(columns) - len(new), len(columns)))

        axes = [action_features(axis[:, None]).T for axis in coordinates.T if np.ptp(axis)]
        axes = sorted(axes, key=lambda axis: (shares @ axis[0]) ** 2 - shares @ axis[0] ** 2)[: len(coordinates)]
        graded = [axis for axis in axes if len(np.unique(axis[0])) > 2]
        doses = {}
        for axis in axes[: 1 if len(coordinates) == 2 else None]:
            bends = [4 * (axis[0] - 0.5) ** 2, *axis[1:]] if len(np.unique(axis[0])) > 2 else []
            doses[add([axis[0]])[0]] = add(bends)
        families = [list(doses), [column for bends in doses.values() for column in bends]]
        if len(graded) == 2:
            families[1] += add([graded[0][0] * graded[1][0]])
        if len(axes) < len(coordinates) > 2:
            families.append(add(list(np.eye(len(coordinates)))))
        return cls(np.array(columns, dtype=np.float32).T, doses, families)


def as_terms(terms: Sequence[Term]) -> Terms:
    inputs, knots, shapes = np.array([term[:2] for term in terms]).transpose(2, 0, 1)
    return Terms(inputs.astype(int), knots.copy(), shapes.copy(), np.array([term[2] for term in terms]))


def _line(j: int) -> Factor:
    return (int(j), 0.0, LINE)


def _term(first: Factor, second: Factor, column: int) -> Term:
    return (max(first, second), min(first, second), column)


class KernelSearch:
    """Proposes and judges blocks on n rows of standardised inputs, given as `columns` (inputs, then the constant)."""

    def __init__(self, columns: Floats, layout: Layout, actions: ActionColumns, taken: Ints, y: Floats) -> None:
        self.columns, self.actions, self.taken = columns, actions, np.ascontiguousarray(actions.table[taken].T)
        sample = columns[:, :: max(1, len(y) // 1500)]
        self.ordered = np.sort(sample, axis=1)
        varies = np.ptp(columns, axis=1) > 0
        relevance = np.square(columns @ ((y - y.mean()) / (y.std() or 1)).astype(np.float32))
        relevance += np.square(columns @ self.taken[list(actions.doses)].T).sum(axis=1)

        def best(inputs: Sequence[int], most: int) -> list[int]:
            return sorted(sorted((j for j in inputs if varies[j]), key=lambda j: -relevance[j])[:most])

        # The inputs beyond the layout's are learned: the usual doses, and last the prognosis.
        self.learned = [j for j in range(layout.width, len(columns) - 1) if varies[j]]
        self.usual = [j for j in self.learned if j < len(columns) - 2]
        self.stage, self.earlier = best(layout.stage, _MAX_PARENTS), best(layout.doses, _MAX_PARENTS)
        self.slots = [best(slot, _MAX_ACTIVE) for slot in layout.states]
        self.lines = [best(layout.states[0], _MAX_LINES), best(layout.doses, _MAX_ACTIVE), self.stage + self.usual]
        self.lines.append(best([j for slot in layout.states[1:] for j in slot], _MAX_LINES - len(self.lines[0])))
        self.active = self.slots[0] + self.earlier + self.stage
        self.active += best(self.lines[-1], max(_MAX_ACTIVE // 2 - len(self.active), 0))
        self.screened = [j for j in range(layout.width) if varies[j]]
        self.hinges = [hinge for j in self.active for hinge in self._knots(j, _HINGES)]
        lines = [_line(j) for j in self.screened]
        self.values = np.concatenate([self._values(lines), self._beyond_line(self.hinges)])
        self.energies = np.square(self.values[:, :: max(1, len(y) // 4000)])

    def start(self) -> list[list[Term]]:
        """The families that are always there: the constant, the action, all lines, and lines times each dose."""
        families = [[(ONE, ONE, 0)], *([(ONE, ONE, column) for column in own] for own in self.actions.families)]
        families += [[(_line(j), ONE, 0) for j in own] for own in self.lines]
        doses = list(self.actions.doses)[: _MAX_DENSE // (len(self.active) + len(self.learned) + 1)]
        context = self.earlier + self.stage + self.learned
        for inputs in (self.slots[0], context):
            families.append([(_line(j), ONE, dose) for dose in doses for j in inputs])
        return [family for family in families if family]

    def evaluate(self, terms: Sequence[Term]) -> Floats:
        """Shape (len(terms), n)."""
        values = self._values([term[0] for term in terms])
        for row, (_, second, column) in zip(values, terms, strict=True):
            if second != ONE:
                row *= self._values([second])[0]
            if column:
                row *= self.taken[column]
        return values

    def modifiers(self, terms: Sequence[Term], fit: Posterior, *, of_actions: bool = True) -> list[tuple[int, int]]:
        """The inputs and action columns of the terms that surely matter, the surest first."""
        scores = np.square(fit.mean) / np.einsum("ij,ij->j", fit.root, fit.root) / fit.noise
        strong = [terms[i] for i in np.argsort(-scores[: len(terms)]) if scores[i] > _STRONG / (1 + of_actions)]
        owner = {bend: dose for dose, bends in self.actions.doses.items() for bend in bends}
        found = [
            (f[0], owner.get(c, c)) for *factors, c in strong for f in factors if f != ONE and bool(c) == of_actions
        ]
        return list(dict.fromkeys(found))

    def shortlist(
        self, terms: Sequence[Term], fit: Posterior, residuals: Floats, root_precisions: Floats, *, pairs: bool
    ) -> list[Block]:
        """The blocks worth judging, for `residuals` of unit noise. Any term is offered only if it is new."""
        screened = [*self._screen(residuals, root_precisions), *(self._pairs(residuals, root_precisions) * pairs)]
        screened.sort(key=lambda block: block.price - block.promise)
        known, blocks = set(terms), []
        for offers in (screened, self._relatives(terms, fit)):
            room = _SHORTLIST
            for block in offers:
                new = tuple(term for term in dict.fromkeys(block.terms) if term not in known)
                if new and room > 0 and block.promise > block.price - 3:
                    blocks.append(block._replace(terms=new))
                    room -= len(new)
        return blocks

    def _relatives(self, terms: Sequence[Term], fit: Posterior) -> Iterator[Block]:
        """What refines the terms that matter: their curves and steps, bends in the dose, and their products."""
        # The prognosis has seen the target, so its curves would fit noise.
        modifiers = [m for m in self.modifiers(terms, fit) if m[0] < len(self.columns) - 2][: 2 * _MAX_MODIFIERS]
        for j, dose in modifiers:
            yield Block(tuple((hinge, ONE, dose) for hinge in self._knots(j, _HINGES)), _HEREDITY)
            yield Block(tuple((_line(j), ONE, bend) for bend in self.actions.doses.get(dose, [])), _HEREDITY)
        curved = {(first[0], column) for first, _, column in terms if first[2] != LINE}
        for j, column in modifiers + self.modifiers(terms, fit, of_actions=False)[: 2 * _MAX_MODIFIERS]:
            if j in self.screened:
                shapes = _STEPS if (j, column) in curved else _HINGES
                yield Block(tuple((factor, ONE, column) for factor in self._knots(j, shapes)), 2 * _HEREDITY)
        inputs = [j for j in dict.fromkeys(j for j, _ in modifiers) if j in self.screened][:_MAX_MODIFIERS]
        for i, j in combinations(inputs, 2):
            for column in {0, *(dose for own, dose in modifiers if own in (i, j))}:
                yield Block(self._product(i, j, column), 3 * _HEREDITY)

    def _screen(self, residuals: Floats, root_precisions: Floats) -> Iterator[Block]:
        """Lines, curves and whole states, each times a dose, an earlier dose, the stage, or 1."""
        doses = list(self.actions.doses)
        parents: list[Term] = [(ONE, ONE, column) for column in (0, *doses)]
        parents += [(_line(j), ONE, 0) for j in self.stage + self.earlier]
        parents += [(_line(j), ONE, dose) for j in self.stage for dose in doses[:_MAX_PAIRED_DOSES]]
        values = self.evaluate(parents) * root_precisions
        sampled = np.square(values[:, :: max(1, len(residuals) // 4000)])
        energies = sampled @ self.energies.T * (len(residuals) / sampled.shape[1])
        scores = np.square((values * residuals) @ self.values.T) / (energies + 1)
        owners, place = np.array([hinge[0] for hinge in self.hinges]), {j: i for i, j in enumerate(self.screened)}
        for (factor, _, column), own in zip(parents, scores, strict=True):
            lines, hinges = own[: len(place)], own[len(place) :]
            rivals = len(parents) if factor != ONE else len(doses) if column else 1
            for i in np.flatnonzero(lines > _STRONG):
                term = _term(_line(self.screened[i]), factor, column)
                yield Block((term,), np.log(len(place) * rivals), _gain(lines[i], 1))
            for j in np.unique(owners[hinges > _STRONG / 2]):
                block = tuple(_term(hinge, factor, column) for hinge in self._knots(j, _HINGES))
                yield Block(block, np.log(len(self.active) * rivals), _gain(hinges[owners == j].max(), 1))
            for slot in self.slots:
                gain = _gain(sum(lines[place[j]] for j in slot), len(slot))
                if gain > _HEREDITY:
                    block = tuple(_term(_line(j), factor, column) for j in slot)
                    yield Block(block, np.log(len(parents) * len(self.slots)), gain)

    def _pairs(self, residuals: Floats, root_precisions: Floats) -> list[Block]:
        """Products of two inputs, also where neither shows an effect alone."""
        rows = slice(None, None, len(residuals) // 12_500 + 1)
        lines = self.columns[self.active, rows]
        bends = np.abs(lines) - np.abs(lines).mean(axis=1, keepdims=True)
        bends -= lines * ((bends * lines).sum(axis=1) / (np.square(lines).sum(axis=1) + 1e-9))[:, None]
        shapes, columns = np.concatenate([lines, bends]), [0, *list(self.actions.doses)[:_MAX_PAIRED_DOSES]]
        squares, size, blocks = np.square(shapes[:, :3000]), len(self.active), []
        for column in columns if size > 1 else []:
            parent = (self.taken[column] * root_precisions)[rows]
            energies = (squares * np.square(parent[:3000])) @ squares.T * (len(parent) / squares.shape[1])
            scores = np.square((shapes * (parent * residuals[rows])) @ shapes.T) / (energies + 1)
            scores = np.triu(scores.reshape(2, size, 2, size).max(axis=(0, 2)), 1)
            for i, j in zip(*np.unravel_index(np.argsort(-scores, axis=None)[:4], scores.shape), strict=True):
                price, promise = np.log(size**2 / 2 * len(columns)), _gain(scores[i, j] * rows.step**0.5, 1)
                blocks.append(Block(self._product(self.active[i], self.active[j], column), price, promise))
        return blocks

    def _product(self, i: int, j: int, column: int) -> tuple[Term, ...]:
        first, second = (self._knots(k, ((0.5, -1.0), (0.5, 1.0))) or [_line(k)] for k in (i, j))
        return (_term(_line(i), _line(j), column), *(_term(a, b, column) for a in first for b in second))

    def _knots(self, j: int, shapes: Sequence[tuple[float, float]]) -> list[Factor]:
        """Hinges or steps at quantiles of an input. Hinges face outwards, so that the prior widens in the tails."""
        ordered = self.ordered[j]
        knots = dict.fromkeys((float(ordered[int(level * (len(ordered) - 1))]), shape) for level, shape in shapes)
        return [(int(j), knot, shape) for knot, shape in knots if ordered[0] < knot < ordered[-1]]

    def _values(self, factors: Sequence[Factor]) -> Floats:
        inputs, knots, shapes = np.reshape(factors, (-1, 3)).T
        return factor_values(self.columns, inputs.astype(int), knots, shapes)

    def _beyond_line(self, hinges: Sequence[Factor]) -> Floats:
        values = self._values(hinges)
        for row, (j, _, _) in zip(values, hinges, strict=True):
            line = self.columns[j]
            row -= row.mean() + line * (row @ line / (line @ line))
        return values


def _gain(chi_square: float, freedom: int) -> float:
    """The log evidence of the best weight, for so many orthogonal features of equal energy."""
    return (chi_square - freedom * (1 + np.log(chi_square / freedom))) / 2 if chi_square > freedom else 0.0


def admit(
    blocks: Sequence[Block], places: Sequence[Ints], information: Floats, scores: Floats
) -> Iterator[tuple[int, Floats]]:
    """The blocks that pay their price, best first, each with starting weights.

    `places` are each block's rows of `information` and `scores`: the Gram matrix and the matches of the candidates,
    less what the present model explains.
    """
    left, taken = set(range(len(blocks))), np.zeros(len(scores), dtype=bool)
    while left:
        offers = []
        for index in sorted(left):
            own = places[index]
            energies, axes = np.linalg.eigh(information[np.ix_(own, own)])
            alike = log_evidence(energies.clip(0), axes.T @ scores[own]).sum(axis=0)
            single = log_evidence(information[own, own].clip(0), scores[own]) - np.log(len(own))
            weights = np.full(len(own), WEIGHTS[alike.argmax()])
            if single.max() > alike.max():
                weights = np.where(
                    single.max(axis=1) == single.max(), WEIGHTS[single.max(axis=0).argmax()], weights / 10
                )
            profit = max(alike.max(), single.max()) - max(blocks[index].price, _HEREDITY)
            if profit > 0 and not taken[own].any():
                offers.append((profit, index, weights))
        if not offers:
            return
        _, best, weights = max(offers, key=lambda offer: offer[0])
        yield best, weights
        own, left = places[best], {index for _, index, _ in offers} - {best}
        taken[own] = True
        share = np.linalg.solve(information[np.ix_(own, own)] + np.diag(1 / weights), information[own]).T
        information, scores = information - share @ information[own], scores - share @ scores[own]

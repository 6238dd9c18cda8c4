"""The means in Figure 2 of the POLAR paper, read off the authors' vector figures to about 0.001."""

from .settings import SimulationSettings

COLUMNS = ("c=0", "c=5", "c=10", "c=50", "c=100", "dtr_q", "dtrreg", "ddqn", "milo", "mopo")
FIGURE_2 = {
    (0.95, 50): (0.630, 0.703, 0.784, 0.821, 0.816, 0.512, 0.449, 0.487, 0.732, 0.547),
    (0.95, 200): (0.756, 0.795, 0.844, 0.886, 0.888, 0.500, 0.672, 0.494, 0.774, 0.641),
    (0.95, 1000): (0.878, 0.886, 0.902, 0.927, 0.935, 0.523, 0.748, 0.495, 0.782, 0.740),
    (0.95, 5000): (0.923, 0.924, 0.930, 0.940, 0.944, 0.730, 0.726, 0.494, 0.781, 0.785),
    (0.95, 20000): (0.927, 0.928, 0.930, 0.936, 0.940, 0.870, 0.844, 0.494, 0.781, 0.810),
    (0.75, 50): (0.668, 0.704, 0.745, 0.743, 0.729, 0.505, 0.506, 0.503, 0.690, 0.577),
    (0.75, 200): (0.793, 0.808, 0.835, 0.850, 0.841, 0.510, 0.549, 0.495, 0.756, 0.642),
    (0.75, 1000): (0.888, 0.891, 0.901, 0.920, 0.927, 0.609, 0.734, 0.496, 0.783, 0.732),
    (0.75, 5000): (0.925, 0.925, 0.928, 0.935, 0.940, 0.774, 0.759, 0.494, 0.778, 0.809),
    (0.75, 20000): (0.927, 0.928, 0.929, 0.933, 0.936, 0.880, 0.799, 0.494, 0.781, 0.820),
    (0.55, 50): (0.669, 0.673, 0.656, 0.576, 0.555, 0.509, 0.435, 0.498, 0.578, 0.586),
    (0.55, 200): (0.783, 0.785, 0.784, 0.743, 0.704, 0.513, 0.653, 0.585, 0.623, 0.650),
    (0.55, 1000): (0.890, 0.891, 0.893, 0.895, 0.884, 0.631, 0.676, 0.597, 0.695, 0.734),
    (0.55, 5000): (0.925, 0.925, 0.925, 0.927, 0.928, 0.779, 0.654, 0.570, 0.738, 0.823),
    (0.55, 20000): (0.927, 0.927, 0.927, 0.929, 0.930, 0.880, 0.704, 0.564, 0.740, 0.819),
}


def published_values(settings: SimulationSettings) -> dict[tuple[float, int, str], float]:
    """By p, n and column: the published values that were made under these settings, and so can be compared."""
    if (settings.behaviour, settings.reward) != ("one-draw", "figures"):
        return {}
    same_polar = (settings.dynamics, settings.iterations) == ("linear", 20)
    comparable = {}
    for (p, n), row in FIGURE_2.items():
        for column, value in zip(COLUMNS, row, strict=True):
            is_polar = column.startswith("c=")
            if same_polar or not is_polar:
                comparable[p, n, column] = value
    return comparable

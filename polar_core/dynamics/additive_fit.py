"""Fitting the additive GP: its kernel from a sample of rows, and then its posterior from all."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import expit

from polar_core.candidate_terms import ONE, Term, as_terms
from polar_core.data import Bools, Floats
from polar_core.dynamics.action_columns import ActionColumns, traits_from_target
from polar_core.dynamics.additive import AdditiveGP, KernelSum, Remainder
from polar_core.dynamics.admission import admit
from polar_core.dynamics.evidence import FIXED, posterior
from polar_core.dynamics.gp import inducing_features
from polar_core.dynamics.gp_kernel import learn_kernel
from polar_core.dynamics.kernel_search import KernelSearch
from polar_core.dynamics.repeats import Cells, RepeatedStates
from polar_core.dynamics.rows import Rows
from polar_core.dynamics.working_model import WorkingModel
from polar_core.features import Layout, unit_doses
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.settings import GPSettings
from polar_core.terms import LINE, input_columns

# These limit the cost.
_SEARCH_ROWS = 25_000
_ROUNDS = 3
_ROUNDS_WITH_PAIRS = 2
_MAX_TERMS = 800
_REMAINDER_INPUTS = 4
_USUAL_DOSES = 4
_CONTROLS_PER_EVENT = 6
_MIN_CONTROLS = 4000
_MIN_CONTROLS_WITH_STATES = 20_000  # the effect of each state needs its own rows

# These were tuned on the learners' benchmark.
_IDLE = 0.1  # a term whose coefficient the data set less than this is dropped
_FEW = 3  # so few kernels cannot learn their prior from each other, and leaving them wide costs little
_ROWS_PER_POINT = 25
_HISTORY_EVIDENCE = 3.0  # the log evidence for which earlier states, or earlier actions, are kept
_BEYOND_HABIT = 1.0  # the log evidence at which the other terms of the action count half
_BEYOND_CLEAR_HABIT = 5.0  # the same where the habit alone shows an effect
_HABIT_SQUARED_Z = 2.0  # from which it does

_MIN_ROWS = 20
_MIN_SCALE = 0.05  # so that an input that hardly varies is not blown up
_CONSTANT_WEIGHT = 100.0


def fit_additive(
    rows: Rows,
    y: Floats | Bools,
    settings: GPSettings,
    rng: np.random.Generator,
    *,
    binary: bool = False,
    is_reward: bool = False,
    with_gamma: bool = False,
    search_rows: int = _SEARCH_ROWS,
    like: AdditiveGP | None = None,
) -> AdditiveGP:
    """The GP of `y`, or of its log-odds if it is `binary`. `like` gives the kernels, but not their weights.

    Of a target that `is_reward`, more is known to be better.
    """
    order = np.arange(len(y))
    shift = 0.0
    states = RepeatedStates.find(rows.latest_states) if np.any(y != y[:1]) else None
    least_controls = _MIN_CONTROLS_WITH_STATES if states else _MIN_CONTROLS
    if binary and (n_controls := max(_CONTROLS_PER_EVENT * int(y.sum()), least_controls)) < (y == 0).sum():
        # Beside rare events most other rows say little, and leaving some out only shifts the log-odds.
        shift = float(np.log(n_controls / (y == 0).sum()))
        order = np.append(np.flatnonzero(y), rng.choice(np.flatnonzero(y == 0), n_controls, replace=False))
    order = order[rng.permutation(len(order))]
    rows = rows.take(order)
    target = y[order].astype(np.float64)

    if like is None:
        learning = _KernelLearning(rows.take(slice(search_rows)), target[:search_rows], binary)
        kernel = learning.run(settings, rng)
        model = learning.model
        uses_history = learning.uses_history()
    else:
        kernel = like.kernel
        uses_history = like.uses_history
    if like is not None or len(rows) > search_rows:
        features = kernel.features(rows.x, rows.actions)
        model = WorkingModel(features, target, rows.precisions, kernel.families, kernel.weights, binary=binary)
        model.improve(8 if binary else 4)

    cells = None
    if states:
        cells = Cells(states, rows.x, rows.actions, rows.n_actions, np.square(model.root_precisions))
        effect_variances = model.allow_for(cells)
    if kernel.n_joint:
        _defer_to_habit(model, kernel, is_reward)
    effects = cells.effects(effect_variances, model.residuals()) if cells and any(effect_variances) else None

    fit = model.fit
    covariance = None
    if with_gamma:
        # Gamma's prior lets each family explain as much as the noise: absent data cannot rule an effect out.
        least_weights = 1 / np.bincount(kernel.families)[kernel.families]
        root = posterior(model.moments, np.maximum(fit.weights, least_weights)).root
        covariance = (root.T @ root).astype(np.float32)
    return AdditiveGP(
        kernel=replace(kernel, weights=fit.weights),
        offset=model.offset + shift,
        coefficients=model.coefficients().astype(np.float32),
        covariance=covariance,
        noise=float(fit.noise**0.5),
        n_parameters=float(fit.freedom.sum()),
        state_effects=effects,
        uses_history=uses_history,
    )


def _defer_to_habit(model: WorkingModel, kernel: KernelSum, is_reward: bool) -> None:
    """Average with the model in which only the joint features tell actions apart, by the evidence for each.

    Each of the other terms of the action is shrunk already, but the noise of many can still outvote the habit.
    """
    others = np.ones(len(model.families), dtype=bool)
    others[: kernel.n_joint] = False
    others[kernel.n_joint + np.flatnonzero(kernel.terms.action == 0)] = False
    habit_alone = model.without(others)
    clear = habit_alone.squared_z[0] > _HABIT_SQUARED_Z
    share = expit(model.fit.log_evidence - habit_alone.log_evidence - (_BEYOND_CLEAR_HABIT if clear else _BEYOND_HABIT))
    mean = share * model.fit.mean
    mean[~others] += (1 - share) * habit_alone.mean
    if not clear and not (is_reward and habit_alone.mean[0] > 0):
        # With nothing else to go by, the chance sign of this coefficient could decide against the clinicians.
        mean[0] = share * model.fit.mean[0]
    model.fit = model.fit._replace(mean=mean)


class _KernelLearning:
    """Grows a model from its dense start. The model's features are the joint ones, and then those of `terms`."""

    def __init__(self, rows: Rows, y: Floats, binary: bool) -> None:
        self.rows = rows
        layout = rows.layout
        self.n_joint = layout.n_joint
        n = max(len(y), 1)
        x = rows.x[:, : layout.width]
        centre = (x.sum(axis=0, dtype=np.float64) / n).astype(np.float32)
        z = x - centre
        scale = np.maximum(np.sqrt(np.einsum("ij,ij->j", z, z) / n), _MIN_SCALE)
        z /= scale

        traits = rows.traits
        if traits is None or not traits.size:
            traits = traits_from_target(rows, z[:, layout.states[0]], y)
        actions = ActionColumns.of(rows.coordinates, rows.actions, traits)
        doses = actions.table[:, list(actions.doses)[:_USUAL_DOSES]][rows.actions]
        directions = _directions(z, layout, doses, y * (not binary))
        self.z = np.hstack([z, z @ directions])
        varies = len(y) > 1 and np.ptp(y) > 0
        self.search = KernelSearch(input_columns(self.z), layout, actions, rows.actions, y) if varies else None

        start = self.search.start() if self.search else [[Term(ONE, ONE, r)] for r in range(actions.table.shape[1])]
        self.terms = [term for family in start for term in family]
        families = np.repeat(np.arange(len(start)), [len(family) for family in start])
        family_sizes = np.bincount(families)[families]
        weights = np.where(families == FIXED, _CONSTANT_WEIGHT, 1 / family_sizes)
        families = np.unique(np.where(family_sizes <= _FEW, FIXED, families), return_inverse=True)[1]
        # Each joint feature is a family.
        families = np.append(families.max() + 1 + np.arange(self.n_joint), families)
        weights = np.append(np.ones(self.n_joint), weights)
        self.last_starting_family = families.max()
        self.kernel = KernelSum(
            centre, scale, directions, as_terms(self.terms), actions.table, None, families, weights, self.n_joint
        )
        if self.search:
            joint = self.kernel.joint_features(rows.x, rows.actions[:, None])[:, 0].T
            features = np.vstack([joint, self.search.candidates.values(self.terms)])
        else:
            features = self.kernel.features(rows.x, rows.actions)
        self.model = WorkingModel(features, y, rows.precisions, families, weights, binary=binary)
        self.model.improve(6)

    def run(self, settings: GPSettings, rng: np.random.Generator) -> KernelSum:
        remainder = None
        if self.search and len(self.rows) >= _MIN_ROWS:
            for turn in range(_ROUNDS):
                self._prune()
                grown = len(self.terms) <= _MAX_TERMS and self._grow(self.search, pairs=turn < _ROUNDS_WITH_PAIRS)
                if turn and not grown:
                    break
            self._forget()
            remainder = self._add_remainder(self.search, settings, rng)
        return replace(
            self.kernel,
            terms=as_terms(self.terms),
            remainder=remainder,
            families=self.model.families,
            weights=self.model.fit.weights,
        )

    def uses_history(self) -> bool:
        layout = self.rows.layout
        # The joint features after the habit recall earlier actions.
        recalls = (self.model.fit.squared_z[1 : self.n_joint] > 2 * _HISTORY_EVIDENCE).any()
        return bool(recalls or self._using(layout.older_states).any() or self._using(layout.doses).any())

    def _using(self, inputs: range) -> Bools:
        """Which of the joint features and terms depend on any of these inputs."""
        of_terms = [term.first.input in inputs or term.second.input in inputs for term in self.terms]
        return np.array([False] * self.n_joint + of_terms)

    def _keep(self, kept: Bools) -> None:
        self.terms = list(compress(self.terms, kept[self.n_joint :]))
        self.model.keep(kept)

    def _squared_z(self) -> Floats:
        return self.model.fit.squared_z[self.n_joint :]

    def _prune(self) -> None:
        """Drop the added terms, and those of earlier states, whose weights are too small to let the data move them."""
        added = self.model.families > self.last_starting_family
        dispensable = added | self._using(self.rows.layout.older_states)
        self._keep(~dispensable | (self.model.fit.freedom > _IDLE))

    def _forget(self) -> None:
        """Drop all terms of earlier states, and then all of earlier actions, unless the evidence speaks for them."""
        for inputs in (self.rows.layout.older_states, self.rows.layout.doses):
            group = self._using(inputs)
            if group.any() and self.model.fit.log_evidence - self.model.without(group).log_evidence < _HISTORY_EVIDENCE:
                self._keep(~group)

    def _grow(self, search: KernelSearch, *, pairs: bool) -> bool:
        """Add the blocks that the evidence admits, if there are any."""
        model = self.model
        deviation = model.fit.noise**0.5
        residuals = (model.residuals() * model.root_precisions / deviation).astype(np.float32)
        blocks = search.shortlist(self.terms, self._squared_z(), residuals, model.root_precisions, pairs=pairs)
        if model.binary:  # the scores of rare events have heavier tails than normal ones
            blocks = [block._replace(penalty=1.5 * block.penalty + 2) for block in blocks]
        offered = list(dict.fromkeys(term for block in blocks for term in block.terms))
        if not offered:
            return False
        place = {term: index for index, term in enumerate(offered)}
        places = [np.array([place[term] for term in block.terms]) for block in blocks]
        candidates = model.candidates(search.candidates.values(offered))

        gram = candidates.moments.gram
        explained = model.fit.root @ candidates.with_model
        information = gram - explained.T @ explained + np.diag(1e-4 * np.diag(gram))
        scores = (candidates.moments.with_target - model.fit.mean @ candidates.with_model) / deviation
        admitted = dict(admit(blocks, places, information, scores))
        if not admitted:
            return False
        self.terms += [term for index in admitted for term in blocks[index].terms]
        families = np.repeat(np.arange(len(admitted)), [len(weights) for weights in admitted.values()])
        new = candidates.take(np.concatenate([places[index] for index in admitted]))
        model.add(new, families, np.concatenate(list(admitted.values())))
        return True

    def _add_remainder(self, search: KernelSearch, settings: GPSettings, rng: np.random.Generator) -> Remainder | None:
        """Where an action's effect curves with some inputs, learn a stationary kernel on those and the action."""
        model = self.model
        rows = self.rows
        modifiers = (j for j, _ in search.modifiers(self.terms, self._squared_z()) if j < rows.layout.width)
        inputs = list(dict.fromkeys(modifiers))[:_REMAINDER_INPUTS]
        curved = [
            self.n_joint + index
            for index, (first, second, action) in enumerate(self.terms)
            if action and first.input in inputs and (first.shape != LINE or second != ONE)
        ]
        n_points = min(settings.inducing_points, len(rows) // _ROWS_PER_POINT)
        if model.binary or not curved or n_points < 4:
            return None
        target = model.residuals() + model.fit.mean[curved].astype(np.float32) @ model.features[curved]
        table = 3 * unit_doses(rows.coordinates)  # about the range of a standardised input
        points = np.hstack([self.z[:, inputs], table[rows.actions]])
        settings = settings.model_copy(update={"inducing_points": n_points})
        kernel = learn_kernel(points, (target - target.mean())[:, None], np.ones(1), len(inputs), settings, 0, rng)
        columns, projection = inducing_features(kernel, np.zeros(len(inputs)), table, settings.kernel, np.float32)
        remainder = Remainder(np.array(inputs), columns, projection.astype(np.float32))
        features = remainder(self.z, rows.actions[:, None])[:, 0].T
        # On their principal axes, each feature can have its own weight.
        axes = np.linalg.eigh(features @ features.T)[1]
        model.add(model.candidates(axes.T @ features), np.zeros(len(axes), dtype=int), np.full(len(axes), 0.1))
        model.improve(3)
        return replace(remainder, projection=(projection @ axes).astype(np.float32))


def _directions(z: Floats, layout: Layout, doses: Floats, y: Floats) -> Floats:
    """Ridge predictions of each dose and of `y`, with unit variance.

    With the usual dose as one more input, shrinking the other inputs does not leave their effect to the dose (Hahn et
    al., 2020). Both also bear on who benefits more often than any one feature does.
    """
    used = [*layout.states[0], *layout.levels, *layout.doses]
    n = max(len(y), 1)
    targets = np.column_stack([doses, y - y.sum() / n]).astype(np.float32)
    directions = np.zeros((z.shape[1], targets.shape[1]), dtype=np.float32)
    if len(used) <= 4:  # so few inputs are hardly shrunk
        return directions
    inputs = z[:, used]
    gram = gram_matrix(inputs)
    slopes = RidgeFactor(gram, 2 * len(used) + 0.01 * len(y) + 1).solve(inputs.T @ targets)
    spread = np.sqrt(np.einsum("ij,ij->j", slopes, gram @ slopes).clip(0) / n)
    directions[used] = slopes / np.where(spread > 0, spread, np.inf)
    return directions

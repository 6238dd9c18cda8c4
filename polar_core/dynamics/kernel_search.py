"""Which terms the additive GP starts with, and which blocks of curves, steps and products are proposed to it."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from polar_core.candidate_terms import HINGES, ONE, STEPS, CandidateTerms, Factor, Term, line, product
from polar_core.data import Floats, Ints
from polar_core.dynamics.action_columns import ActionColumns
from polar_core.dynamics.admission import MIN_PENALTY, Block
from polar_core.features import Layout
from polar_core.terms import LINE, STEP

# All of these limit the cost.
_MAX_LINEAR = 260  # inputs with a linear term
_MAX_ACTIVE = 64  # inputs of one state whose curves and products are sought
_MAX_DENSE = 220  # terms of the latest state times a dose
_MAX_DENSE_CONTEXT = 80  # of all else times a dose
_MAX_PARENTS = 12
_MAX_PAIRED_DOSES = 4
_MAX_MODIFIERS = 5
_PAIRS_PER_DOSE = 4
_SHORTLIST = 150  # terms
_NORM_ROWS = 4000
_PAIR_ROWS = 12_500
_THRESHOLD_BINS = 64

_STRONG = 9.0  # a squared z score
_SCREENING_SLACK = 3.0  # the log evidence by which a screening score may fall short


class KernelSearch:
    """Proposes blocks on n rows of standardised inputs, given as `columns` (inputs, then the constant).

    The inputs beyond those of the layout are learned: the usual doses, and last the prognosis.
    """

    def __init__(self, columns: Floats, layout: Layout, actions: ActionColumns, taken: Ints, y: Floats) -> None:
        self.columns = columns
        self.actions = actions
        self.candidates = CandidateTerms(columns, np.ascontiguousarray(actions.table[taken].T))
        self.paired_doses = list(actions.doses)[:_MAX_PAIRED_DOSES]
        self.prognosis = len(columns) - 2

        varies = np.ptp(columns, axis=1) > 0
        relevance = np.square(columns @ ((y - y.mean()) / (y.std() or 1)).astype(np.float32))
        relevance += np.square(columns @ self.candidates.action_columns[list(actions.doses)].T).sum(axis=1)

        def best(inputs: Sequence[int], most: int) -> list[int]:
            return sorted(sorted((j for j in inputs if varies[j]), key=lambda j: -relevance[j])[:most])

        latest = [*layout.states[0], *layout.levels]
        older = [j for state in layout.states[1:] for j in state]
        self.learned = [j for j in range(layout.width, len(columns) - 1) if varies[j]]
        self.stage = best(layout.stage, _MAX_PARENTS)
        self.earlier_doses = best(layout.doses, _MAX_PARENTS)
        self.states = [best(state, _MAX_ACTIVE) for state in (latest, *layout.states[1:])]
        self.linear_families = [
            best(latest, _MAX_LINEAR),
            best(layout.doses, _MAX_ACTIVE),
            self.stage + [j for j in self.learned if j != self.prognosis],
        ]
        self.linear_families.append(best(older, _MAX_LINEAR - len(self.linear_families[0])))
        self.active = self.states[0] + self.earlier_doses + self.stage
        self.active += best(self.linear_families[-1], max(_MAX_ACTIVE // 2 - len(self.active), 0))

        self.screened = [j for j in range(layout.width) if varies[j]]
        self.hinges = [hinge for j in self.active for hinge in self.candidates.at_quantiles(j)]
        self.screened_values = np.concatenate([columns[self.screened], self._nonlinear_parts(self.hinges)])
        self.sampled_squares = np.square(self.screened_values[:, :: max(1, len(y) // _NORM_ROWS)])

    def start(self) -> list[list[Term]]:
        """The families that are always there: the constant, the action, all linear terms, and those times a dose."""
        families = [[Term(ONE)]]
        families += [[Term(ONE, ONE, column) for column in columns] for columns in self.actions.families]
        families += [[Term(line(j)) for j in inputs] for inputs in self.linear_families]
        context = self.earlier_doses + self.stage + self.learned
        for inputs, most in ((self.states[0], _MAX_DENSE), (context, _MAX_DENSE_CONTEXT)):
            doses = list(self.actions.doses)[: most // max(len(inputs), 1)]
            for group in (doses[: self.actions.n_traits], doses[self.actions.n_traits :]):
                families.append([Term(line(j), ONE, dose) for dose in group for j in inputs])
        return [family for family in families if family]

    def modifiers(self, terms: Sequence[Term], squared_z: Floats, *, of_actions: bool = True) -> list[tuple[int, int]]:
        """The inputs and doses of the terms that surely matter, the surest first: those with an action, or without."""
        threshold = _STRONG / 2 if of_actions else _STRONG
        strong = [terms[i] for i in np.argsort(-squared_z) if squared_z[i] > threshold]
        dose_of = {curve: dose for dose, curves in self.actions.doses.items() for curve in curves}
        found = [
            (factor.input, dose_of.get(term.action, term.action))
            for term in strong
            for factor in (term.first, term.second)
            if factor != ONE and bool(term.action) == of_actions
        ]
        return list(dict.fromkeys(found))

    def shortlist(
        self, terms: Sequence[Term], squared_z: Floats, residuals: Floats, root_precisions: Floats, *, pairs: bool
    ) -> list[Block]:
        """The blocks worth judging, for `residuals` of unit noise. Any term is offered only if it is new."""
        screened = list(self._screen(residuals, root_precisions))
        if pairs:
            screened += self._pairs(residuals, root_precisions)
        screened.sort(key=lambda block: block.penalty - block.screening_score)
        known = set(terms)
        blocks = []
        for offers in (screened, self._refinements(terms, squared_z, residuals * root_precisions)):
            room = _SHORTLIST
            for block in offers:
                new = tuple(term for term in dict.fromkeys(block.terms) if term not in known)
                if new and room > 0 and block.screening_score > block.penalty - _SCREENING_SLACK:
                    blocks.append(block._replace(terms=new))
                    room -= len(new)
        return blocks

    def _refinements(self, terms: Sequence[Term], squared_z: Floats, residuals: Floats) -> Iterator[Block]:
        """What refines the terms that matter: their curves and steps, curves in the dose, and their products."""
        at_quantiles = self.candidates.at_quantiles
        # The prognosis has seen the target, so its curves would fit noise.
        modifiers = [pair for pair in self.modifiers(terms, squared_z) if pair[0] != self.prognosis]
        modifiers = modifiers[: 2 * _MAX_MODIFIERS]
        for j, dose in modifiers:
            yield Block(tuple(Term(hinge, ONE, dose) for hinge in at_quantiles(j)), MIN_PENALTY)
            yield Block(tuple(Term(line(j), ONE, curve) for curve in self.actions.doses.get(dose, [])), MIN_PENALTY)
        curved = {(term.first.input, term.action) for term in terms if term.first.shape != LINE}
        for j, column in modifiers + self.modifiers(terms, squared_z, of_actions=False)[: 2 * _MAX_MODIFIERS]:
            if j in self.screened:
                factors = at_quantiles(j, STEPS if (j, column) in curved else HINGES)
                yield Block(tuple(Term(factor, ONE, column) for factor in factors), 2 * MIN_PENALTY)
        inputs = [j for j in dict.fromkeys(j for j, _ in modifiers) if j in self.screened][:_MAX_MODIFIERS]
        for i, j in combinations(inputs, 2):
            doses = sorted({dose for modifier, dose in modifiers if modifier in (i, j)})
            for column in (0, *doses):
                yield Block(self._products(i, j, column), 3 * MIN_PENALTY)
            yield from self._joint_steps(i, j, doses, residuals, 3 * MIN_PENALTY)

    def _screen(self, residuals: Floats, root_precisions: Floats) -> Iterator[Block]:
        """Linear terms, curves and whole states, each times a dose, an earlier dose, the stage, or 1."""
        doses = list(self.actions.doses)
        parents = [Term(ONE, ONE, column) for column in (0, *doses)]
        parents += [Term(line(j)) for j in self.stage + self.earlier_doses]
        parents += [Term(line(j), ONE, dose) for j in self.stage for dose in self.paired_doses]
        values = self.candidates.values(parents) * root_precisions
        sampled = np.square(values[:, :: max(1, len(residuals) // _NORM_ROWS)])
        norms = sampled @ self.sampled_squares.T * (len(residuals) / sampled.shape[1])
        squared_z = np.square((values * residuals) @ self.screened_values.T) / (norms + 1)

        input_of_hinge = np.array([hinge.input for hinge in self.hinges])
        place = {j: i for i, j in enumerate(self.screened)}
        for (factor, _, column), scores in zip(parents, squared_z, strict=True):
            of_linear, of_hinges = np.split(scores, [len(place)])
            rivals = len(parents) if factor != ONE else len(doses) if column else 1
            for i in np.flatnonzero(of_linear > _STRONG):
                term = product(line(self.screened[i]), factor, column)
                yield Block((term,), np.log(len(place) * rivals), _best_evidence(of_linear[i], 1))
            for j in np.unique(input_of_hinge[of_hinges > _STRONG / 2]):
                curve = tuple(product(hinge, factor, column) for hinge in self.candidates.at_quantiles(j))
                evidence = _best_evidence(of_hinges[input_of_hinge == j].max(), 1)
                yield Block(curve, np.log(len(self.active) * rivals), evidence)
            for state in self.states:
                evidence = _best_evidence(sum(of_linear[place[j]] for j in state), len(state))
                if evidence > MIN_PENALTY:
                    whole = tuple(product(line(j), factor, column) for j in state)
                    yield Block(whole, np.log(len(parents) * len(self.states)), evidence)

    def _pairs(self, residuals: Floats, root_precisions: Floats) -> Iterator[Block]:
        """Products of two inputs, also where neither shows an effect alone."""
        n_active = len(self.active)
        if n_active < 2:
            return
        stride = len(residuals) // _PAIR_ROWS + 1
        linear = self.columns[self.active, ::stride]
        folded = np.abs(linear) - np.abs(linear).mean(axis=1, keepdims=True)
        folded -= linear * ((folded * linear).sum(axis=1) / (np.square(linear).sum(axis=1) + 1e-9))[:, None]
        shapes = np.concatenate([linear, folded])
        squares = np.square(shapes[:, :_NORM_ROWS])
        columns = [0, *self.paired_doses]
        penalty = np.log(n_active**2 / 2 * len(columns))
        for column in columns:
            parent = (self.candidates.action_columns[column] * root_precisions)[::stride]
            norms = (squares * np.square(parent[:_NORM_ROWS])) @ squares.T * (len(parent) / squares.shape[1])
            squared_z = np.square((shapes * (parent * residuals[::stride])) @ shapes.T) / (norms + 1)
            squared_z = np.triu(squared_z.reshape(2, n_active, 2, n_active).max(axis=(0, 2)), 1)
            for place in np.argsort(-squared_z, axis=None)[:_PAIRS_PER_DOSE]:
                i, j = (self.active[index] for index in divmod(place, n_active))
                evidence = _best_evidence(squared_z.flat[place] * stride**0.5, 1)
                yield Block(self._products(i, j, column), penalty, evidence)
                if column and evidence > penalty - _SCREENING_SLACK:
                    yield from self._joint_steps(i, j, self.paired_doses, residuals * root_precisions, penalty)

    def _products(self, i: int, j: int, column: int) -> tuple[Term, ...]:
        """The product of two inputs, and of their halves."""
        halves = ((0.5, -1.0), (0.5, 1.0))
        first, second = (self.candidates.at_quantiles(k, halves) or [line(k)] for k in (i, j))
        return (product(line(i), line(j), column), *(product(a, b, column) for a in first for b in second))

    def _joint_steps(self, i: int, j: int, doses: Sequence[int], residuals: Floats, penalty: float) -> Iterator[Block]:
        """A step in each of two inputs and their product, at the thresholds where the doses' effects jump most."""
        levels = tuple((level, STEP) for level in np.arange(1, _THRESHOLD_BINS) / _THRESHOLD_BINS)
        steps = [self.candidates.at_quantiles(k, levels) for k in (i, j)]
        if i == j or not all(steps):
            return
        bins = [
            np.searchsorted(np.array([step.knot for step in of_input], dtype=np.float32), self.columns[k], side="right")
            for k, of_input in zip((i, j), steps, strict=True)
        ]
        shape = (len(steps[0]) + 1, len(steps[1]) + 1)
        cells = np.ravel_multi_index(tuple(bins), shape)
        # Row t of each is the standardised indicator of lying below threshold t, for each bin.
        first, second = (
            _standardised_steps(np.bincount(b, minlength=size)) for b, size in zip(bins, shape, strict=True)
        )
        squared_z = []
        for dose in doses:
            scores = self.candidates.action_columns[dose] * residuals
            by_cell = np.bincount(cells, scores, np.prod(shape)).reshape(shape)
            squared_z.append(np.square(first @ by_cell @ second.T) / (scores @ scores + 1e-9))
        best = np.unravel_index(np.sum(squared_z, axis=0).argmax(), squared_z[0].shape)
        a, b = (of_input[index] for of_input, index in zip(steps, best, strict=True))
        for dose, scores in zip(doses, squared_z, strict=True):
            terms = (product(a, b, dose), Term(a, ONE, dose), Term(b, ONE, dose))
            # Neighbouring thresholds are nearly the same rival, so about eight of each input count.
            yield Block(terms, penalty + np.log(8 * 8), _best_evidence(scores[best], 1))

    def _nonlinear_parts(self, hinges: Sequence[Factor]) -> Floats:
        """The values of `hinges`, less what a linear term explains."""
        values = self.candidates.factor_values(hinges)
        for row, hinge in zip(values, hinges, strict=True):
            linear = self.columns[hinge.input]
            row -= row.mean() + linear * (row @ linear / (linear @ linear))
        return values


def _standardised_steps(counts: Ints) -> Floats:
    """Shape (bins - 1, bins), for bins with these numbers of rows."""
    below = (counts.cumsum()[:-1] / counts.sum())[:, None]
    return (np.tri(len(counts) - 1, len(counts)) - below) / np.sqrt(below * (1 - below) + 1e-9)


def _best_evidence(chi_square: float, freedom: int) -> float:
    """The log evidence of the best weight, for so many orthogonal features of equal norm."""
    return (chi_square - freedom * (1 + np.log(chi_square / freedom))) / 2 if chi_square > freedom else 0.0

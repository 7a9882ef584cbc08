"""The tuning numbers of the subproblem, each with its reason.

Distances are in the standard coordinates z, and levels and excesses in units of the loss's scale.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GenerationSettings:
    """For the column generation: generation.py, bounds.py and starts.py."""

    # A question ends after this many rounds, however far apart its bounds are.
    most_rounds: int = 150
    # The work has stalled if the least gap of the last `patience` rounds is above `slow_fall` times the least
    # of the `patience` before. The linear programme's gaps go up and down, so single rounds say little.
    patience: int = 12
    slow_fall: float = 0.8
    # If the swarm widens a gap by more than this factor, the earlier gaps were measured without points that
    # matter. A smaller change is only a better refinement of known points.
    widening: float = 2.0
    # A refuted plan gets this many rounds, which find its main failure modes. Later ones only add digits.
    explaining_rounds: int = 3

    # Newton's method has this many rounds to find the atoms, before it is judged by the gap.
    free_newton_rounds: int = 3
    # After those it must shrink the gap by this factor, or the linear programme has the next round.
    newton_fall: float = 0.5
    # Once a gap has been below this share of the lower bound, the atoms are nearly where they will end.
    near_gap: float = 0.03

    # The pool begins with this many of the cloud's nearest failures, and as many of its worst losses.
    seeds: int = 8
    seed_spacing: float = 0.3  # They are this far apart, so that they show different failure modes.
    seed_distance_cost: float = 0.1  # The excess that a squared distance of 1 costs: far points weigh little.
    # Pricing starts from this many of the pool's newest points. The older ones served duals long gone.
    newest_starts: int = 256
    # The linear programme gets this many of the newest points, and more for each moment that it must fit.
    newest_columns: int = 300
    columns_per_moment: int = 4

    # A start for Newton's method gains this many atoms in its tail, and in its body. Each slows every step.
    new_atoms: int = 6
    new_atom_spacing: float = 0.05  # Nearer ones would end at the same optimum.
    body_violation: float = 0.25  # A q that is negative by this share of the tolerance can hold the gap open.
    new_weight: float = 0.05  # This share of the tail's mass is too little to upset the old atoms.
    # The first start leaves out failures to which Cantelli's inequality allows so many times less mass than
    # to the nearest.
    first_start_range: float = 4.0
    # Cantelli's guess of the failing mass nears 1 close to the mean, which would leave no mass for the body.
    most_hoped_mass: float = 0.5

    # The bounds on a probability have met within this share of it. That is less than the share of δ that a
    # plan leaves unused, so that its upper bound can pass.
    probability_precision: float = 3e-6
    probability_floor: float = 1e-11  # It is added to that, so that bounds on a probability of 0 can meet.
    least_complement: float = 0.05  # With a smaller one, that precision would be lost in the padding.
    mean_precision: float = 1e-7  # The bounds on a mean excess have met within this, as Newton's costs have.
    mean_rounding: float = 1e-13  # This share of the mean is added, for the rounding of a large one.
    # A refined extreme of q can still be short of the true one, so a probability's bound gains this share.
    padding: float = 1e-7
    tie: float = (
        1.2e-7  # The upper bound on a risk of exactly δ is over it by that, and by Newton's last gap.
    )
    # A dual that rises to the failing points by less than this share of its size does so only by rounding.
    least_rise: float = 1e-9


@dataclass(frozen=True)
class ValueAtRiskSettings:
    """For the search for the value at risk: value_at_risk.py."""

    most_trials: int = 60  # Bisection needs about 25, and may have only every other trial.
    # Where Newton's method fails, this many trials find a level that is high enough to make a useful cut.
    rough_trials: int = 4
    bracket: float = 1e-6  # The search ends when it knows the level this well.
    first_drop: float = 1e-2  # The first level is this far under the worst known loss, so that some fail.
    # A trial is so many margins above a level that was reached. Newton's method puts its atoms 3 above.
    trial_margins: float = 4.0
    # A tail atom with less than this share of the mass has only the trace that an interior point leaves.
    least_weight: float = 1e-6
    near_risk: float = 0.01  # If a risk is over its mass by less than this share, its atoms need hardly move.
    cloud_columns: int = (
        1024  # They place a real parameter to a hundredth of its range, for ten whole values.
    )
    on_a_step: float = 1e-8  # A linear programme gives the height of a step to within this share of δ.
    most_movable_mass: float = 0.5  # Towards a risk of 1 the level flattens out, and a tangent misleads.
    least_tail_q: float = 1e-4  # Where q is lower on the tail, the risk is discontinuous in the level.


@dataclass(frozen=True)
class MovingAtomsSettings:
    """For the interior-point method on a whole distribution: moving_atoms.py and extraction.py."""

    most_steps: int = 80
    # It has stalled if `patience` steps have not brought the error below `slow_fall` times its least before.
    patience: int = 20
    slow_fall: float = 0.5

    # The start must be interior: this far inside the box, and with this share of the tail's and body's mass.
    inset: float = 1e-3
    least_share: float = 0.1
    # A start's multipliers come from its slopes, but stay within these ratios to Chebyshev's.
    multiplier_below: float = 10.0
    multiplier_above: float = 100.0
    # A failing atom is held this many margins above the level, so that it still fails after rounding.
    failing_margins: float = 3.0
    # From this mass up, the tail is most of the distribution, and its atoms are not merged into their mean.
    most_merged_mass: float = 0.5

    final_gap: float = 1e-8  # Below this, rounding spoils the steps.
    gap_allowance: float = 5.0  # The gap only nears its aim, so it has converged within this many times that.
    cost_tolerance: float = 1e-7  # The dual conditions have converged within this.
    # A probability's atoms must really fail, so the violation of their constraints counts so many times.
    failing_strictness: float = 100.0
    weightless: float = 1e-9  # An atom with less than this share of the mass may violate its constraints.
    equality_width: float = 1e-9  # A moment's range that is narrower leaves no room for slacks.
    regularisation: float = 1e-13  # It keeps the system solvable where there are fewer atoms than rows.

    to_boundary: float = 0.98  # A step goes this share of the way to where a weight or a cost would be 0.
    gap_fall: float = 0.05  # After a full step, the next one aims at this share of the gap.
    gap_lead: float = 100.0  # The aim stays above the infeasibility over this, lest the weights freeze.
    # After a step shorter than `stuck`, the aim rises by `gap_rise`, back towards the central path.
    stuck: float = 0.02
    gap_rise: float = 4.0
    atom_share: float = 0.3  # The barrier of the atoms' own constraints gets this share of the gap.
    # For a level, an atom may violate its constraint by this share of a complementary product, times its
    # multiplier. Otherwise one that cannot follow the level would hold it down.
    give: float = 0.01

    # The atoms' moves are damped by this multiple of the gap, or by the second if they are nearly right.
    damping: float = 0.1
    near_damping: float = 30.0
    damping_lead: float = 10.0  # The infeasibility over this serves for the gap, if it is larger.
    least_damping: float = 1e-4  # Where the Lagrangian is flat, a move still has a finite length.
    # Within `resting_gaps` final gaps, the damping grows by `resting_rise` a step up to `resting_damping`, so
    # that atoms which drift along a tie come to rest.
    resting_gaps: float = 30.0
    resting_rise: float = 4.0
    resting_damping: float = 1e2

    misfit: float = 2e-8  # A returned distribution has the moments within this: twice the final gap.
    negligible: float = 1e-10  # A body atom with less effect on any moment is dropped.


@dataclass(frozen=True)
class AtomStepSettings:
    """For the Newton step of a single atom, which pricing uses too: newton.py."""

    final_barrier: float = 1e-11  # It holds an atom off a bound by less than `on_bound`.
    on_bound: float = 1e-10  # A coordinate that ends this near a bound is put on it.
    kept: float = 0.01  # One step leaves this share of a slack or a multiplier, so that it stays interior.
    # A move may pass a constraint by this share of its length. Farther on the loss may be flat, with no way
    # back.
    overshoot: float = 0.02
    reach: float = 0.5  # A move is at most 1 plus this share of the distance from the mean.
    # These shifts of the Hessian, in dampings, are tried before one that is sure to make it definite.
    shifts: tuple[float, ...] = (0.0, 10.0)
    # In that test a constraint is at most so many times as stiff as the Hessian, which rounding would hide.
    stiffest: float = 1e4

    # The damping falls by the first factor after a good move, and rises by the second after a rejected one.
    damping_fall: float = 0.25
    damping_rise: float = 3.0
    ridge_decay: float = 0.5  # The curvature that was learnt from a kink fades by this factor a step.
    noise: float = 1e-13  # An error of the quadratic model below this share of its terms is rounding.
    lost_gain: float = 0.25  # A move is accepted though the model's error takes this share of its gain.
    # A move has crossed a constraint if it ends outside by `outside`, and the linear model missed this
    # share of the most that the move could change it.
    outside: float = 1e-12
    unforeseen_rise: float = 0.5
    kink: float = 0.3  # A move has met a kink if this share of the slope, or of the curvature, is unforeseen.

    # These limits only keep the divisions of a step finite.
    least_room: float = 1e-15
    least_slack: float = 1e-18
    least_compliance: float = 1e-20
    least_multiplier: float = 1e-30
    most_multiplier: float = 1e14
    most_damping: float = 1e14


GENERATION = GenerationSettings()
VALUE_AT_RISK = ValueAtRiskSettings()
MOVING_ATOMS = MovingAtomsSettings()
ATOM_STEP = AtomStepSettings()

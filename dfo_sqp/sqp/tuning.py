"""The solver's tuning constants, each with its reason.

Those that several parts share come first. The rest stand in a class that is named for the module
that uses them. A floor is the noise in the merit, and a length is a variable's own scale.
"""

import numpy as np

# The lowest of many noisy runs is lower than the truth, so a run must win by this many floors.
BEYOND_LUCK = 5.0
# The true excess is under this many times the one that a model expects, 19 times in 20.
EXCESS_MARGIN = 2.0
# A value this many times all before it is suspect, whatever a model says.
GROSS = 1e3
# A replicate confirms a suspect if it has come back less than this share of the way to the
# prediction.
AGREEMENT, CLOSE_AGREEMENT = 0.3, 0.003
# A gain under this share of the cost moves no parameter by a noticeable part of its error.
NEGLIGIBLE = 1e-8
# Bounds that are this many times the guess apart say nothing at all.
LOOSE = 300.0
# Values that programs often print as a code for no result.
NINES = (999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0)
# Without noise, the floor is this share of how much the objective changes over its scale.
FINEST = 1e-14
# A run meets a limit if it misses it by under this share of the constraint's size.
TOLERATED_SHARE = 1e-9
# Planes are dense in the variables, and there may be as many of them.
MOST_FOR_PLANES = 50
# A regression takes this many of the nearest runs, and this many more for each variable.
WINDOW = (15, 12)
# The remainder's variance, relative to the curvature, before any run has shown it.
FIRST_REMAINDER = 0.1
# The runs of a narrow table, with the centre; and the most wide ones in a solve's first proof.
TABLE_RUNS, LOOKS = 8, 3
# The move limit of a step in the stochastic mode, in its model's lengths.
WIDE_RADIUS = 0.6
# Such a step aims this many of the model's errors inside a limit, so that its run may meet it.
INSIDE_ERRORS = 0.5
# Noise is heavy if the floor is over the first share of the gain from the start, and light under
# the second. Between the two, a solve stays in the mode that it is in.
HEAVY, LIGHT = 0.01, 0.004
# Averaging aims for this share of the gain, or for the second share of the floor.
AIM, LEAST_OF_FLOOR = 0.001, 0.01
# A start near the minimum has little to gain. This share of the objective's change over a length
# shows what could have been gained.
SHARE_OF_SIZE = 0.1
# No averaging ends by itself before this many independent draws. Those show, 19 times in 20, any
# event with a chance of 1% or more. A success at the end of the budget needs the second number.
FEWEST_DRAWS, FEWEST_FOR_SUCCESS = 300, 20
# A random output is kept inside its limit by this many standard errors of its mean.
MEAN_MARGIN = 2.0
# How many standard errors count against a step's end, and against a candidate for the incumbent.
STEP_CAUTION, ANSWER_CAUTION = 0.3, 1.0
# Beyond this many variables a Gaussian process costs too much time.
MOST_FOR_PROCESS = 30
# A slice is a rival if it would be the best with this many standard errors in its favour.
OPTIMISM = 2.0


class ComparisonTuning:
    # A step's penalties barely favour feasibility. In an answer, violation costs this many times
    # more.
    FEASIBILITY_FIRST = 5.0
    # One run shows a limit to be met in the mean only if it is this many standard deviations
    # inside.
    CLEAR = 2.0
    # An earlier estimate must beat the latest by this many of its standard errors.
    OLD_CAUTION = 2.0


class EstimateTuning:
    # Jumps limit an answer that is within this many of their floors of the minimum.
    NEAR_FLOOR = 60.0


class FrameTuning:
    # Rows to be kept feasible are pulled in this far, well beyond the subproblem's tolerance.
    STRICT_MARGIN = 2e-9


class HistoryTuning:
    # A suspect's replicate lies this share of the way to the nearest run: far within any true
    # feature.
    REPLICATE = 1e-7
    # At this share of the way a true value, however steep and however few its digits, has changed.
    NEIGHBOUR = 0.01
    # The most huge values of one batch that are examined, and the most tries at a replicate.
    MOST_GROSS = MOST_REPLICATES = 3
    # Runs that agree to this share of an output's usual size differ only by rounding.
    ROUNDING = 1e-12


class NoiseTuning:
    # A glance at the noise is good to about this factor.
    FIRST_ERROR = 10.0
    # A stated bound that is off by more than this factor is reported.
    CONTRADICTION = 10.0


class OutliersTuning:
    # The squared surprise that makes a suspect: until a run has been found wrong, and at the least.
    FIRST_THRESHOLD, LEAST_THRESHOLD = 400.0, 40.0
    # How often noise alone may make a suspect of some run on a line, at the first threshold.
    CHANCE_ON_A_LINE = 0.01
    # Noise may part replicates by this many median deviations of the runs around them.
    SCATTER = 20.0


class PoolTuning:
    # Runs whose coordinates agree to this many decimals are replicates.
    PLACE_DECIMALS = 6


class QpTuning:
    # A tight tolerance can make a degenerate vertex look empty, so looser ones follow.
    TOLERANCES = (1e-12, 1e-9)


class ScalingTuning:
    # Bounds say how far a variable may go. This share of their width raises the guess, but as they
    # are often loose, by no more than this factor.
    SHARE_OF_WIDTH, MOST_OVER_START = 0.1, 3.0
    # A scale follows its variable only once it is off by this factor, since a change costs algebra.
    SLACK = 2.0
    # A fitted rate or amplitude that falls toward 0 matters on the scale of its own size, down to
    # this share of its first scale.
    LEAST_SHARE = 0.1
    # A logarithm differs from its variable only if the bounds are this many times apart.
    LOG_RANGE = 4.0
    # Variables this many times their first scale have run away.
    RUNAWAY = 1e11
    # Nothing runs away between bounds that are less than this far apart.
    NO_BOUND = 1e8


class SentinelsTuning:
    # A repeated value can be a sentinel if it is this many times the size of the values around it.
    MARKED = 30.0
    # Someone has chosen it to stand out. A smaller value that repeats is a level of the function.
    SMALLEST = 99.0
    # One that is below those values could be a flat minimum, so it must stand out far more.
    MARKED_LOW = 1e4
    # It is none if the nearest other value is within this share of it.
    APPROACHED = 0.1


class SpaceTuning:
    # The unit is this share of the bounds' width. It is at most the second number for a logarithm.
    OF_WIDTH, OF_LOGARITHM = 1 / 3, 0.8
    # Where the bounds say nothing, it is this share of the variable's length.
    OF_LENGTH = 0.5
    # Each option of a choice has an axis of its own, on which it lies this far out.
    OF_OPTION = 0.7


class StoreTuning:
    # So many of the user's Jacobians are kept, since each may be large.
    SLOPES_KEPT = 20
    # So many failed points are kept, to locate a failing region.
    FAILURES_KEPT = 200
    # A fresh run at a point is moved by up to this share of the way to another run.
    APART = 1e-9


class BfgsTuning:
    # Curvature is taken to be at least this share of the gradient, for choosing intervals.
    GRADIENT_SHARE = 0.1
    # A run this many standard deviations from the others is left out of a mean.
    OUTLYING = 20.0
    # One trial point changes the curvature along its step by at most this factor.
    MOST_CHANGE = 5.0


class FailuresTuning:
    # Of the latest failures, at least so many and this share must lie at a limit or beyond.
    LATEST, FEWEST, MOST = 10, 2, 0.7
    # The margin inside a limit, in the model's errors: at least, at first and at most.
    LEAST_MARGIN, FIRST_MARGIN, LARGEST_MARGIN = 0.3, 1.0, 8.0
    # The factors on that margin after a trial that fails, and after one that works.
    AFTER_A_FAILURE, AFTER_A_SUCCESS = 2.0, 0.7
    # The error in a curvature, over the output's size.
    BEND = 0.03
    # The most projections that bring a step inside a curved limit.
    MOST_CORRECTIONS = 3


class GaussianProcessTuning:
    # The prior variance of the constant part, in units of the values' spread squared.
    CONSTANT = 4.0
    # A kernel that cannot be factored gets this share of the signal added to its diagonal.
    NUGGET = 1e-11
    # The bounds on the signal, the noise, its growth, and a seed's level and tilt. All but the
    # growth are logarithms, in units of the spread.
    RANGES = ((-1.5, 6.0), (-13.0, 4.0), (-1.5, 1.5), (-13.0, 4.0), (-13.0, 4.0))
    # The bounds on the logarithm of a length.
    LENGTH_RANGE = (-6.0, 6.0)
    # One over the prior variance of each of those five parameters, and of the bend.
    PRECISIONS = np.array([0.3, 0.1, 3.0, 0.05, 0.05, 1.0])
    # That of a length is 1, or this where there is noise, which the lengths would otherwise follow.
    PRECISION_UNDER_NOISE = 4.0
    # Where replicates show less noise than this, the model's own misfit is expected to be this
    # large.
    LEAST_NOISE = -6.0
    # Where they show more, the noise stays this near to theirs, or shape would be taken for noise.
    AROUND_REPLICATES = (-6.0, 0.9)
    # No smooth model reaches a wall or a pole. So a value beyond this many spreads from the one at
    # the incumbent gets an error of this share of the square of the excess.
    NEAR, FAR_ERROR = 2.0, 0.02
    # Beyond this many spreads, a value only says that it is that far out.
    BEYOND = 12.0
    # Columns that share a kernel are alike, so they count as no more than this many in the
    # likelihood.
    MOST_COLUMNS = 3
    # The spread covers four values in five, but is at most this many times the median deviation.
    OVER_MEDIAN = 5.0


class IterateTuning:
    # A violation counts as none within this much noise, and this share of the constraint's size.
    FEASIBLE_SIGMAS = 0.7
    FEASIBLE_SHARE = 1e-11
    # A denoised value stays within this many standard deviations of the run at its point.
    ANCHOR = 4.0


class LeastSquaresTuning:
    # A line of runs counts as this many of the regression's, in each residual's noise.
    LINE_WEIGHT = 3.0
    # The floor of a fit, over the noise variance in the directions that the variables can change.
    FLOOR_SHARE = 0.2
    # While a step wins this share of the cost, the residuals are small enough for Gauss-Newton.
    GAUSS_NEWTON = 0.2
    # A run is beyond reason if it misses by this many times the residuals and their expected
    # change.
    BEYOND_REASON = 10.0
    # The corrected matrix is used while it keeps this share of the Gauss-Newton one.
    CONVEX = 0.3


class PiecewiseTuning:
    # Planes resolve an output to this share of its change over a variable's scale, and no finer.
    RESOLUTION = 1e-8
    # Planes are checked against this many of the nearest runs, and this many more for each
    # variable.
    WINDOW = (30, 6)
    # The clusters that are kept, for each variable and two more.
    CLUSTERS = 3
    # An output may be concave, so a plane is lowered with the square of its distance: by as much as
    # runs have fallen under the planes, and at least by this share of the slope. Runs count from
    # this far off.
    CONCAVITY, APART = 0.01, 0.02
    # A plane speaks for the centre if it misses it by under so many times the noise, plus this
    # share of the change over the radius.
    # The doubt of a fresh plane at its clearance is itself over 14 times the noise.
    NOISE_MISS, SLOPE_MISS = 40.0, 0.16
    # A plane is lowered by this many standard errors of its height at the centre.
    DOUBT = 2.0
    # A rise of this many times what a slope explains is a jump.
    JUMP = 3.0


class PosteriorTuning:
    # Beyond this many constraints, they share one kernel.
    MOST_KERNELS = 8
    # The parameters are searched for again once the runs have grown by this factor.
    REFIT = 1.15


class QuadraticTuning:
    # Curvature not yet seen in a direction is expected to be these shares of the largest curvature
    # seen and of the gradient.
    CURVATURE_SHARE = 0.001
    GRADIENT_SHARE = 0.03
    # For a variable of little effect it is only this share of that effect, down to a least share of
    # the usual amount. So one badly scaled variable does not blur the others.
    OWN_SHARE = 0.1
    LEAST_OWN = 1e-3
    # A regression takes time, so no more outputs than this have one of their own.
    MOST_OWN = 8


class RegressionTuning:
    # The value and the gradient get priors this much wider than anything seen, in variance.
    DIFFUSE = 1e3
    # The kernel's diagonal is raised by this share, so that it can be factored.
    NUGGET = 1e-13
    # Beyond this squared surprise a far run counts less, and cannot inflate the remainder.
    OUTLYING = 9.0
    # How many runs' worth of belief holds each variance at its last value.
    INERTIA = np.array([1.0, 1.0, 6.0])
    # A variance that must grow by more than this makes the fit worth repeating.
    REFIT = 4.0
    # The most such repeats.
    MOST_FITS = 4
    # The quadratic term's variance never vanishes: the prior Hessian came from these same runs.
    QUADRATIC_RANGE = (1e-2, 1e2)
    # Beyond this multiple of `_OUTLYING`, a run says nothing about the variances at all.
    ABSURD = 100.0
    # Variances that are too large may hide an outlier, but only by this much.
    LEAST_USUAL = 0.05
    # Runs are ranked by distance, in units of n + 1. Up to the first rank they are never doubted.
    # Their weight in the remainder's variance is a half at the second, and 0 beyond the third.
    CORE, HALF_WEIGHT, LAST_WEIGHT = 2, 3, 6


class WarpTuning:
    # No run lies further than this share of the way to the logarithm's own pole.
    TOWARD_POLE = 0.85
    # The bend times the noise stays under this, so that the map's bias is small and of second
    # order.
    OVER_NOISE = 0.25
    # The largest bend, and the one under which the map is taken to be straight.
    SHARPEST, STRAIGHT = 4.0, 1e-5
    # Exponents are cut off here, so that nothing overflows.
    LARGEST_EXPONENT = 12.0


class WideTuning:
    # The pool holds this many points, and this many more for each axis.
    CAPACITY = (110, 8)
    # Runs count as exact in an output if replicates show this many times less noise than the model
    # has.
    EXACT = 6.0
    # The noise that replicates show is that of the latest few, since it may differ from place to
    # place.
    REPLICATES_KEPT = 4
    # No axis is longer than this many times the reach of the runs that the model can follow.
    BEYOND_RUNS = 2.0
    # No length falls under this share of itself in one fit, since a few steep runs may all be
    # beyond it.
    SHRINKING = 0.4
    # The level around which the model is good stays within this much noise of the centre's runs.
    ANCHOR = 4.0
    # A variable is unexplored if a length changes no output by this many standard errors, and its
    # bounds are over so many lengths away.
    FAINT, ROOMY = 3.0, 10.0


class AcrossTuning:
    # The difference interval for a fit's Jacobian at a kink, in units of the lengths.
    ARM = 0.02


class CalibrationTuning:
    # A variable takes the length found along an axis in which it has at least this share.
    SHARE_IN_AXIS = 0.3
    # A variable stays as it is if that leaves under this share of the bend that its logarithm has.
    STRAIGHTER = 0.25
    # A format's rounding of x counts for at most this share of an output's spread.
    MOST_ROUNDED = 0.02
    # About this many runs are read for the last printed digit.
    RUNS_READ = 60
    # A length that is measured again may be looked for this many times further out.
    IN_DOUBT = 30.0
    # A change of under this share of the distance to an output's limit says nothing of a length.
    FAR_LIMIT = 0.002
    # Nor does this share of the accuracy that will do, up to the second share of a limit's spread.
    OF_WANTED, MOST_NEGLIGIBLE = 0.03, 1e-3


class LinesTuning:
    # A variable with under this share of a line's largest move does not limit its finest spacing.
    LEAST_SHARE = 1e-3


class ReplicatesTuning:
    # A run is looked into if it is this many standard deviations from what the others predict.
    FAR_OUT = 5.0
    # A fresh run is ordinary if it misses the prediction by under this share of what that run does.
    ORDINARY = 0.1


class SamplerTuning:
    # No difference interval is longer than this, in units of the variables' scales.
    LONGEST_ARM = 0.4
    # A step costs one run and a stencil many, so a step goes ahead on old runs while their errors
    # would cost less than this many times its gain. That credit wears off with each step, since a
    # long descent is a hard one, and faster with each miss.
    FIRST_CREDIT, AFTER_A_STEP, AFTER_A_MISS = 1.0, 0.9, 0.3
    # With less credit than this, each step needs a stencil.
    LEAST_CREDIT = 0.3
    # Forward differences will do while they put no more than this share of the gain in doubt.
    TOLERABLE_DOUBT = 0.3
    # A forward difference is biased by as much as it is noisy, and the doubt counts only the noise.
    FORWARD_BIAS = 2.0
    # The pairs of runs that average the value at the answer, where there is no regression.
    CLOUD_PAIRS = 18
    # A stencil is out of date once jumps are found that are this many times the noise.
    OUTGROWN = 10.0
    # Intervals allow for noise of this share of the accuracy that will do, which may go unseen.
    UNSEEN_NOISE = 0.003
    # With no more variables and outputs than this, a long noise probe is not worth its runs.
    FEW, LONG_TABLE = 30, 32
    # A level under this share of an output's distance to its limit needs no proof.
    HARMLESS = 0.03


class SpeculativeTuning:
    # Other lengths of the step, the most useful first.
    SHARES = np.array([0.4, 2.0, 0.15])


class StencilsTuning:
    # An arm cut to less than this share of its length tells too little; it is bent instead.
    SHORTEST_ARM = 0.3


class CurvatureTuning:
    # The subproblem solver loses accuracy beyond this condition number.
    FLATTEST_SHARE = 1e-11
    # A step off a saddle is this share of the move limit, if it would gain well over the noise.
    NUDGE = 0.2
    # That gain is this many floors.
    SADDLE_DEPTH = 20.0


class DesignTuning:
    # The random points among which the most telling are chosen.
    CANDIDATES = 96
    # The weight of a fit's Jacobian in that choice, since its error bars rest on it.
    FOR_ERROR_BARS = 30.0
    # In each variable, candidates lie about these distances from the point, and so do the first
    # runs.
    NEAREST, FURTHEST, FIRST = 0.01, 1.0, 0.35
    # A candidate that moves few variables moves none by more than this.
    FURTHEST_ALONE = 1.5


class ElasticTuning:
    # Each row that may be missed adds a variable to a dense program, so beyond so many, few may.
    MANY = 100


class PiecewiseStepTuning:
    # The least penalty on violation, in units of the objective's slope over the constraint's.
    LEAST_PENALTY = 0.3
    # The least curvature, in units of the objective's slope over the radius. It keeps the QP
    # regular.
    FLATTEST = 1e-4


class PlanTuning:
    # A predicted gain of this many times the floor calls for central differences, and of this many
    # for a fresh look at the noise.
    NEAR_FLOOR = 30.0
    AT_FLOOR = 3.0


class RestorationTuning:
    # The most moves that restore feasibility at the answer.
    MOST_MOVES = 6
    # Restoring may cost the objective this many floors; more means that this was not the minimum.
    MOST_LOSS = 3.0
    # A move changes each constraint as predicted to about this share of what it could.
    MARGIN = 0.15


class StepperTuning:
    # A constraint at its limit needs a good gradient even while its multiplier is 0.
    LEAST_IMPORTANCE = 0.03
    # A change of the noise's size over a whole variable's scale does not deserve a step.
    FLATTEST = 2.0
    # The share of the predicted gain that a step must win to be taken, to count as fair, to keep
    # the model's credit, and to count as good.
    ARMIJO, FAIR, EXPECTED, GOOD = 0.01, 0.2, 0.4, 0.6
    # In one iteration: the most trials, runs that are examined, and refinements of an accepted
    # step.
    MOST_TRIALS, MOST_SUSPECTS, MOST_REFINEMENTS = 5, 4, 3
    # The parts of a step that are tried with a margin to the limits, which grows with its length.
    STEP_SHARES = (1.0, 0.5, 0.25, 0.1)
    # A step that gains this many times its prediction may have met an outlier.
    TOO_GOOD = 5.0
    # Noise needs only a bound while its floor is under this share of the accuracy that will do.
    QUIET = 0.2
    # A curvature that no run has tested may be far too high, and then hides nearly all of a gain.
    # So where the noise allows, the predicted gain must fall to this share of that accuracy.
    UNSEEN_GAIN = 0.05
    # On a plateau every gain is under the accuracy, however far the slope leads. So no accuracy is
    # coarser than this share of the objective's change over a length.
    OF_SIZE = 0.1
    # What the move limit becomes, over the step's length, after a miss and after a good step.
    BACKTRACK, GROWTH = 0.4, 2.5
    # One failed run may be bad luck, so the step is tried again at nearly its length.
    AFTER_A_FAILURE = 0.9
    # A smooth function seldom misleads a fresh stencil over a step this short, by this many floors.
    SHORT, CLEAR_MISS = 0.2, 3.0


class SubproblemTuning:
    # The subproblem is solved again from its solution until that changes by under this share.
    INNER_TOLERANCE = 0.03
    # A penalty must exceed its multiplier for the merit to be exact. It does so by this factor.
    PENALTY_OVER_MULTIPLIER = 1.5
    # A constraint whose multiplier is 0 is still not free to violate. Like the penalties below,
    # this is in units of the objective's size over the constraint's.
    LEAST_PENALTY = 0.03
    # What violation costs in an elastic subproblem: at first; when it alone decides; and at most.
    FIRST_ELASTIC, DECISIVE_ELASTIC, TOP_ELASTIC = 30.0, 1e4, 1e7
    # The penalty rises until a step wins this share of the feasibility within reach.
    FEASIBILITY_SHARE = 0.3
    # How much of the model's own remainder a step is charged for.
    CAUTION = 0.5


class AccuracyTuning:
    # When the budget ends, a point within `AIM` of the gain, or this share of the floor, is a
    # success.
    ENOUGH_OF_FLOOR = 0.25


class AveragingTuning:
    # A model that is in doubt by this share of its predicted reduction only follows the noise.
    DOUBTFUL = 0.1
    # The other seeds that are run to see how much seeds differ.
    SEED_TRIALS = 3
    # Replicates that tell whether a 0 or a 1 is random.
    FLIPS = 4
    # One seed stands for the mean only if the seeds differ by under this share of the accuracy.
    ONE_SEED = 0.15
    # A start on a kink's minimum has nothing to gain, so this share of the runs' range stands in.
    OF_SPREAD = 0.001


class FinalPollTuning:
    # The poll lies this many stencil arms out, and this much further each time that all is level.
    FURTHER, ON_A_PLATEAU = 4.0, 2.0
    # In units of the variables' lengths: how far the poll goes at least, at first, and on a
    # plateau.
    LEAST_REACH, FIRST_REACH, LAST_REACH = 0.02, 0.6, 200.0
    # The directions that are followed outward, and the factor from one run on each to the next.
    BRACKETED, ALONG_VALLEY = 2, 3.0


class GaussNewtonTuning:
    # In units of the noise: a change that is seen, the least that an arm aims for, and one that
    # will do.
    SEEN, AIMED, AMPLE = 3.0, 30.0, 300.0
    # An arm is short enough while its second difference is under this share of its first.
    STRAIGHT = 0.05
    # An arm is at first no longer than this share of the lengths, and grows by up to this in a
    # round.
    FIRST_ARM, GROWTH = 0.1, 100.0
    # It moves no variable by more than this many times its size.
    FURTHEST = 1e8
    # An arm within this factor of its best length is left as it is.
    NEAR_ENOUGH = 4.0
    # The most rounds in which the arms are fitted, and the most Gauss-Newton steps.
    MOST_ROUNDS, MOST_STEPS = 7, 40
    # Noise under this share of the residuals' change over a length is that of floating point.
    FLOATING = 1e-13
    # A second difference is a tie if it is under this many times the rounding.
    TIED = 10.0
    # The noise is measured again once the cost has fallen to this share.
    SAME_NOISE = 0.01
    # A parameter is also tried by factors where a step changes it by between these shares of
    # itself.
    BY_FACTORS = (0.3, 50.0)


class InsideTuning:
    # After a run that breaks a limit, the margin grows by this share of the noise, and then faster.
    FIRST_MARGIN, MARGIN_GROWTH, MOST_MOVES = 0.3, 1.5, 12


class SaddleTuning:
    # Each costs a run for every free direction, or one run if the derivatives are given.
    STEPS = 5
    # The model's curvature lifts the end of an arm by this many floors, so that noise leaves the
    # curvatures about a tenth of the model's in doubt.
    LIFT_PER_ROOT = 15.0
    # The range of an arm, in units of the lengths.
    LONGEST, SHORTEST = 0.1, 1e-3
    # A direction of negative curvature is tried at these multiples of an arm.
    DISTANCES = np.array([1.0, 4.0, 16.0])


class SelectionTuning:
    # The runs that show an output's last digit, unless its error is under this share of it.
    RUNS_READ, EXACT = 60, 1e-12
    # One run that its replicate contradicts may lie right on a jump. This many show a simulator
    # that gives outliers.
    OUTLIERS = 2


class SmoothnessTuning:
    # The misses before the first look. Each look that finds nothing doubles this.
    FIRST_LOOK = 3
    # While the move limit is above this, the smooth model gains more than a nonsmooth descent
    # would. That sees only the sum of a fit, so it waits longer.
    HELD_BACK, FIT_HELD_BACK = 0.01, 1e-3
    # The runs on a line that looks for a kink.
    RUNS = 10
    # Steps that keep missing shrink until the noise hides the kink, so a line is at least this
    # long.
    SHORTEST = 0.05
    # The line must reach out both ways, so it moves no variable that is this near a bound.
    AT_BOUND = 1e-3
    # A line is rough if its level is this many times the noise.
    ROUGH = 5.0
    # Kinks crowd a line if they also leave this share of its range unexplained.
    CROWDED = 1e-3
    # A line across a minimum is so long that curvature should lift its ends by this many floors. It
    # is worth its runs only if that is within this share of the variables' scales.
    LIFT, SHARP = 3000.0, 0.3
    # The curvature is too high if runs that it should lift by this many floors rise by only this
    # share.
    TELLING, OVERBENT = 100.0, 0.3


class StopTestTuning:
    # A pass: after a central stencil, the objective has no more than this many floors left to gain.
    STATIONARY = 0.5
    # The more floors the gradients' errors could hide, the more passes in a row are needed. Along a
    # flat direction they always could. The check of the answer counts as one, if the model keeps
    # it.
    DOUBT_PER_PASS = 0.5
    # The passes in a row that end a descent: as a rule, and while the errors could hide a gain.
    PASSES, PASSES_IN_DOUBT = 2, 6
    # A violation that costs under this many floors to mend is left to the restoration phase.
    MENDABLE = 1.0
    # Beyond this many floors, noise in one stencil is no longer an excuse for a gain that is left.
    MOST_JITTER = 3.0
    # A step held back by a move limit below this says nothing of stationarity.
    FREE_RADIUS = 0.1
    # A sure gain may go on for this many move limits.
    MOST_MOVES = 30
    # Steps that fail however short they are have met an edge, which only the nonsmooth mode can
    # follow.
    SMALLEST_RADIUS, SMALLEST_WHILE_FAILING = 1e-11, 1e-4
    # The iterations in a row that must find no way to feasibility.
    CONFIRMATIONS = 3
    # A descent has stalled after this many iterations without a gain.
    PATIENCE = 20


class TrackerTuning:
    # So many of the best runs are remembered when the history moves on.
    BEST_RUNS_KEPT = 4


class UncertaintyTuning:
    # The residuals depend on a direction only if they change along it by this many times the error
    # of that change. No slope is taken to be more exact than this share of its variable's own.
    CLEAR, FINEST_SLOPE = 2.0, 1e-7
    # Errors in the slopes leak the undetermined directions into every variable, by about its own
    # variance. A variable is part of such a direction only if it has this many times that.
    LEAK = 9.0
    # A parameter within this share of its length of a bound rests on it.
    ON_BOUND = 1e-9


class VerdictTuning:
    # The fresh runs that check a mean, and the standard errors by which they may miss it.
    CHECKS, AGREEING = 12, 3.5
    # The standard deviations by which the sum of its slopes' squared misses may exceed its mean.
    BEYOND_CHANCE = 1.0
    # In standard deviations between seeds, of which only a few have been run.
    SEED_MARGIN = 3.0
    # An excess of this many times the objective's whole spread says nothing.
    LOST = 10.0


class NonsmoothTuning:
    # The move limit at first and at most, in units of the variables' lengths.
    FIRST_RADIUS, LARGEST_RADIUS = 0.1, 2.0
    # The model must offer no gain within this radius, or it is only held back.
    FREE_RADIUS = 0.1
    # Over a cluster's arm an output changes by this many times its noise, and a cluster lies this
    # many arms from the centre, to be clear of the kinks that meet there.
    SIGNAL, CLEARANCE = 10.0, 5.0
    # A cluster without noise is this share of the radius.
    NARROW = 1e-4
    # A cluster lies on one side of every kink if it bends by under this share of the slope.
    FLAT = 1e-5
    # Polls, each at another distance, that must leave the model with nothing to gain.
    QUIET_POLLS = 3
    # A descent ends after this many polls in vain.
    PATIENCE = 12
    # The distances of the last polls along the edge of a jump or of a failing region.
    ON_LEVEL = (0.5, 0.1, 0.02, 0.004)
    # A point is on such an edge if runs fail at all these shares of the step that the planes offer.
    ALONG_STEP = (1.0, 0.5, 0.25)
    # A descent that has run out of patience is at a minimum if no more than so many floors are
    # left.
    MOST_LEFT = 10.0
    # It has stalled after this many iterations that make no run.
    MOST_UNRUN = 40
    # A poll is due once the radius has fallen by this factor since the last.
    UNPOLLED = 100.0
    # A fit whose cost has fallen to this share is far from where it stalled.
    FALLEN = 0.1
    # A step keeps this many times the radius squared clear of a wall of failed runs.
    WALL_BEND = 0.15
    # The distances of sweeps, taken in turn, and the runs for each variable between two that fail.
    SWEEPS, BETWEEN_SWEEPS = (0.7, 2.0, 0.3, 0.12), 4
    # A miss that teaches a new plane shortens the radius only so much, and only if the merit has
    # risen by so many times the predicted fall.
    NULL_STEP, MUCH_WORSE = 0.85, 3.0
    # A step that gains this many times its prediction may have met an outlier.
    TOO_GOOD = 3.0
    # Under random noise, the answer's outputs are the mean of this many runs.
    REPLICATES = 12
    # The shares of its predicted gain that a step must win to be taken, and to count as good.
    ACCEPTED, GOOD = 0.1, 0.6


class SmoothTuning:
    # The runs of the last step and the final poll overturn a passed stop test if the model,
    # refitted to them, predicts a reduction of this many floors.
    OVERTURNED = 1.0
    # A final poll surrounds the points within this share of the lengths: half its least reach.
    STILL_POLLED = 0.01
    # A length that proves off by this factor is worth a new descent.
    OFF = 3.0
    # A variable is faint if it changes the outputs by under this many times their noise over its
    # length.
    FLAT = 30.0
    # One that changes them by this many times may set the noise itself: the runs of a narrow table
    # then have far larger values than x, and fewer of their digits are printed.
    STEEP = 1e8
    # A minimum is isolated if its curvature is also over this share of the objective's size.
    LEAST_CURVATURE = 1e-3
    # A wide poll lies at this share of the variables' lengths. It costs 2 n runs, so it is rare.
    WIDE_POLL, MOVES_BETWEEN_POLLS = 0.5, 8
    # A fit crawls if it gains under this share of its cost in so many iterations.
    CRAWL, CRAWL_PATIENCE = 1e-3, 4
    # An infeasible iterate gets a feasible run beside it whenever the runs have grown by this
    # factor.
    BETWEEN_INSIDE = 1.1


class StochasticTuning:
    # An iteration makes this share of the runs so far, so that the time per run stays level.
    GROWTH = 0.06
    # The centre gets a replicate whenever the runs have grown by this factor.
    BETWEEN_REPLICATES = 1.5
    # The parts of a step among which one is chosen.
    SHARES = np.array([1.0, 0.6, 0.3, 0.12])
    # Steps aim for the whole margin to a limit, and this share of it will do for a success.
    SHARE_OF_MARGIN = 0.9
    # In one iteration: the most second-order corrections, and the most runs that are examined.
    MOST_CORRECTIONS, MOST_EXAMINED = 3, 4
    # An opening makes at most this many runs for each variable and one more.
    LONGEST_OPENING = 12
    # A descent has stalled after this many rounds in which every run fails.
    MOST_FAILED_ROUNDS = 12
    # A limit cannot be met if it is missed by this many standard errors, and so many iterations,
    # and one for each variable, have brought it no nearer.
    CLEARLY, PATIENCE = 10.0, 10
    # Bounds have said nothing of a length that proves to be under this share of the unit that they
    # gave.
    MISJUDGED = 0.05
    # Lengths are out of date so many of them from where they were measured.
    OUTRUN = 30.0
    # The runs that check the slopes lie where the model rises by this many times the noise.
    NEAR_RISE = 0.5


class SolverTuning:
    # The floor is set this far under `tol`, since a model only estimates what is left to gain.
    TOL_SHARE = 0.3
    # A minimum that is not the lowest is found only to this share of its height above that.
    GAP_SHARE = 0.002
    # Where there is no Gaussian process, each round of averaging has this many times the
    # replicates.
    MORE_REPLICATES = 4


class StartTuning:
    # Beyond this many variables a regression has fewer runs than its Hessian has entries, and
    # quasi-Newton updates learn faster.
    MOST_FOR_REGRESSION = 20
    # The history holds this many runs in full, and this many more for each variable of a
    # regression.
    CAPACITY = (300, 30)
    # Another solve's model is of use within this many lengths of its answer.
    INHERITED_REACH = 1.0


class BranchingTuning:
    # The search for a start that meets the linear constraints gives up after this many nodes.
    MOST_NODES_FOR_A_START = 20_000


class LatticeTuning:
    # If polls beat the model twice running, a new one covers this share of each length.
    ZOOM = 0.2


class LatticeModeTuning:
    # No step of a whole variable mends a small violation cheaply, so a multiplier does not price
    # it. It costs this many times the objective's size over the constraint's.
    PENALTY = 30.0
    # Rivals are run for up to so many iterations without a gain, for each variable and two more.
    PATIENCE = 2
    # The runs around another option lie at this share of the lengths.
    AROUND = 0.2
    # Up to so many slices are finished although the model has them behind, by under this share of
    # the gain.
    MOST_CLOSE_CALLS, CLOSE = 2, 0.03
    # Up to so many other options of the choices get a search of their own.
    MOST_RIVALS = 4


class SlicesTuning:
    # The points that branching is asked for, and its nodes: with the choices as they are, and for
    # each other option.
    OWN, OTHER = (8, 120), (2, 40)
    # The SQP steps that refine a slice's continuous variables on the model.
    SQP_STEPS = 2
    # Of the ways to make up for a step that breaks a linear constraint, so many are neighbours.
    MENDED = 3
    # The random search: its widths in turn, the points drawn at each, and those kept.
    WIDTHS, DRAWN, KEPT = (0.5, 0.25, 0.1), 80, 4
    # The move limit leaves room for so many steps of any whole variable.
    STEPS_IN_REACH = 3.1
    # A valley's floor is polled at these multiples of its first step.
    ALONG_VALLEY = np.array([2, 3, 4])


class SpreadTuning:
    # Where there is no bound, starts lie within this many scales of the first.
    OPEN_REACH = 3.0
    # A bound this many scales away stands for none.
    NO_BOUND = 1e6
    # Linear constraints rule out many points, so this many are drawn for each start.
    DRAWS_PER_START = 32


class StartsTuning:
    # The lowest descents go first, so that a short budget still ends in a minimum, and the others
    # find its basin known. This many go in any round, and more if the batch has room.
    AT_ONCE = 3
    # A descent has joined another's path if it is within this share of the way that it has come.
    # With many starts it must also be within this share of their box, in every variable.
    OF_WAY, OF_BOX = 0.15, 0.05
    # Two descents may still part after this many points.
    EARLY_POINTS = 2
    # Of the spread points, this many for each start stand by for those at which the simulator
    # fails.
    RESERVES = 3

"""Every threshold and limit of the search and the verdict, with its source or its reason.

None depends on the units of the data or the parameters. Each is on one of these scales:

- A **change in the objective** is in log-likelihood units. One standard error from a minimum it has risen by 0.5.
- A **decrement** is Newton's, g' H⁻¹ g: the squared distance to the minimum, in standard errors.
- A **relative** length is a share of a coordinate's size, which is its absolute value, or 1 if that is larger.
- A **scaled eigenvalue** is one of the Hessian after it has been scaled to a unit diagonal.

Where no source is named the value comes from experience, and tests/fitting holds the cases that a new one must pass.
"""

# Rounding

ROUNDING = 1e-13
"""The error of an objective, relative to its size: some hundreds of roundings, as in a long sum."""


def rounding_error(value: float) -> float:
    """A change in an objective of this value that may be only rounding."""
    return ROUNDING * max(abs(value), 1)


# When a search stops

FINAL_DECREMENT = 1e-13
"""The last phase goes on almost to rounding, so that one Hessian is usually enough."""
EARLY_DECREMENT = 1e-6
"""A phase that only prepares the next needs no more than the verdict asks."""
LARGE_EARLY_DECREMENT = 1e-3
"""In a large problem each further digit takes many iterations, and the next phase moves everything anyway."""
BASE_ITERATIONS = 3000
ITERATIONS_PER_PARAMETER = 10
"""A phase's limit is the base, and this for each parameter: BFGS learns about one direction an iteration."""
MIN_LEG_ITERATIONS = 150
"""A search runs in legs of at least this many iterations, and its progress is reviewed between them."""
CRAWLING_GAIN = 1.0
"""A whole leg that lowers the objective by less is crawling along a valley."""
FENCE_REACH = 4.0
FENCE_SLACK = 1e-9
"""After the first leg, no logarithm moves further in one leg (a factor of 55), and one that is within the second of
that has reached its fence. BFGS never converges on a slope that only levels off, and spoils its metric in trying."""
WORTHWHILE_RESTART = 1e-3
"""A second search must end lower by this much to replace the first. Less changes no inference."""
MAX_INVERTED_COORDINATES = 80
"""In a model of up to this many, inverting the metric at each iteration costs little, and gives the exact step."""
MAX_DENSE_COORDINATES = 3000
"""Above this, the metric and its inverse (72 MB each) cost more than they save, and L-BFGS takes over."""

MAX_BATCH_COORDINATES = 600
"""Above this, a study refits one replicate at a time, and the global search learns only a diagonal."""

# The trust region. See Nocedal and Wright (2006), Numerical Optimization: algorithms 4.1 and 6.2, procedure 18.2.
# The "agreement" of a step is the fall in the objective over the fall that the quadratic model predicted.

ACCEPTED_AGREEMENT = 1e-4
"""Any real fall is taken (their η)."""
POOR_AGREEMENT = 0.25
GOOD_AGREEMENT = 0.75
"""Below the first the radius becomes a quarter of the step, and above the second twice the step (theirs)."""
EXACT_AGREEMENT = 0.1
"""Within this of 1, the radius becomes four times the step, so that a far minimum is soon in reach."""
MISLEADING_AGREEMENT = -3.0
"""A step that is worse than this has left the region that a quadratic describes, and updates no curvature."""
POWELL_DAMPING = 0.2
"""An update may leave no less than this share of the curvature along a step, which keeps it positive (theirs)."""
MAX_LOG_STEP = 2.0
"""No step changes the logarithmic coordinates by more. A factor above e² throws a rough start into another valley."""
RADIUS_SLACK = 1.05
"""A step this much longer than the radius is near enough, and is then shortened to it."""
MAX_SHIFTS = 30
"""Newton's iterations for the shift that brings a step to the radius. Two or three are usual."""
DIAGONAL_DIRECTIONS = 4
DIAGONAL_STEP = 1e-6
"""A large problem's first metric comes from differences, with this step, along that many random directions."""
SUBSPACE_TERMS = 3
SUBSPACE_INDEPENDENCE = 1e-10
"""A large problem's step is sought among this many terms of each of two series, less any that add only rounding."""
STALL_CHECK_LENGTH = 1e-3
"""Only a shorter step is looked at for having stalled: that of a coordinate up to 1e12 would be."""
MAX_BOUND_PASSES = 8
"""How often a step is planned again after some coordinates have met their bounds."""
MAX_COORDINATES_FOR_FIRST_HESSIAN = 12
"""With more, the Hessian at a rough start is a poor guide: it sends the weakly determined coordinates far off, into
other minima, while the rest are still wrong. The first metric is then the same in all directions."""
FIRST_STEP_LENGTH = 10.0
"""That metric aims the first step this far, so that the radius of 1 is what limits it."""
STALLED_STEP = 1e-15
"""A step that is this small beside its coordinate changes only the last bits."""
METRIC_STEP = 1e-7
"""The relative step of the forward differences that renew a metric: near the root of the gradient's rounding."""
METRIC_MAX_REACH = 0.1
METRIC_REACH = 1e-4
METRIC_MIN_STEP = 1e-10
"""Such a step is taken again if it spans more than the first in standard errors. It then aims at the second, and is
no less than the third of its coordinate, which rounding would swallow."""
METRIC_MIN_EIGENVALUE = 1e-8
"""Forward differences resolve no smaller scaled eigenvalue."""


def renewal_interval(coordinates: int) -> int:
    """Iterations between one renewal of the metric and the next, so that they take a quarter of the gradients."""
    return 20 + 3 * coordinates


def first_large_leg(coordinates: int) -> int:
    """A large problem starts from a guess at its metric, which mostly serves. If these iterations do not end it, as
    when the parameters' units differ widely, a Hessian is the cheaper way on."""
    return max(250, coordinates // 2)


# L-BFGS

LBFGS_MEMORY = 20
"""Pairs kept: the top of the range that Nocedal and Wright recommend (section 7.2)."""
SUFFICIENT_DECREASE = 1e-4
SUFFICIENT_FLATTENING = 0.9
"""The two Wolfe conditions, with the usual values for quasi-Newton methods (their section 3.1)."""
MAX_LINE_TRIALS = 40
"""Each failure quarters the step, so this reaches far below rounding."""
FIRST_RESCALING = 20
MAX_RESCALING_INTERVAL = 200
"""The coordinates' units are reviewed after this many iterations, and then at doubling intervals up to the second."""
WORTHWHILE_RESCALING = 16.0
"""New units empty the memory, so they are taken only if they change the ratio of two units by more than this."""
RESCALING_PASSES = 5
RESCALING_DIRECTIONS = 6
RESCALING_STEP = 1e-6
"""Units are found in this many passes, each of differences along that many random directions, with this step."""
MAX_UNIT = 1e3
"""A unit is at most this many times its coordinate's size, where there is no curvature to set it."""

# The global search

POPULATION = 64
GENERATIONS = 150
"""One batch for each generation. It has only to find the right valley."""
EVOLUTION_SPREAD = 1e-4
"""It stops when the objectives of recent generations are this close together."""

# The Hessian by differences

HESSIAN_STEP = 1e-5
"""The first relative step of central differences: near the cube root of the gradient's rounding."""
HESSIAN_MAX_REACH = 1e-2
HESSIAN_MAX_SKEW = 1e-4
"""A step is too long if it spans more standard errors than the first, or the curvature changes over it by more than
the second. The next aims at a tenth of the limit."""
HESSIAN_MIN_REACH = 1e-6
HESSIAN_MIN_STEP = 1e-9
"""No step is shortened below the first in standard errors, or the second of its coordinate: rounding would win."""
HESSIAN_ATTEMPTS = 3
GRADIENT_ROUNDING = 1e-15
"""The error of a gradient, in inverse standard errors."""
VARIANCE_ACCURACY = 1e-5
"""Differences serve if their error could change no variance by more than this share. Otherwise it is built exactly."""
NEARLY_ACCURATE = 30
HESSIAN_BEST_REACH = 1e-4
"""If they miss that by less than this factor, they are taken again with steps of so many standard errors,
which balances rounding against truncation."""
NOISY_HESSIAN_ERROR = 1e-8
NOISY_HESSIAN_STRETCH = 30
"""A Laplace gradient has the inner search's rounding in it. Above this error, steps this much longer are tried."""
UNRESOLVED_MARGIN = 100
UNRESOLVED_LIMITS = (1e-8, 1e-3)
"""Where differences are all there is, a scaled eigenvalue below this multiple of their error counts as flat, within
these limits."""
MAX_JACOBIAN_CELLS = 4_000_000
"""A larger Jacobian of the reports (32 MB) is never held at once."""
MODE_STEP = 1e-5
MODE_MAX_REACH = 1e-2
"""The relative step for the derivative of the modes of random effects, and its limit in standard errors."""

# Flat directions

MAX_DIAGONALISED_COORDINATES = 600
"""Above this, a Cholesky factor is tried before the eigenvectors. It needs SciPy, which takes longer to import."""
FLAT_EIGENVALUE = 1e-12
"""A scaled eigenvalue below this is the rounding of an exact Hessian."""
WEAK_EIGENVALUE = 1e-6
"""One below this may belong to a curved valley that has no minimum, which is then followed."""
SMALLEST_RESOLVED_EIGENVALUE = 1e-22
"""The smallest that a Hessian-vector product along its own direction can still show."""
QUADRATIC_CHECK_REACH = 0.1
QUADRATIC_CHECK_ERROR = 0.02
"""Such a direction is determined if, this many standard errors out, the objective has risen as predicted to 2%."""
UNDETERMINED_SHARE = 0.01
"""A quantity is undetermined if flat directions add at least this share to the variance that the others give it."""
FLAT_GRADIENT = 1e-2
"""A gradient above this, in inverse standard errors, in a coordinate that is flat: the objective falls on for ever."""
LEVEL_RISE = 1e-6
"""An objective that rises by no more than this along a direction is level there."""
ESCAPE_GAIN = 1e-9
"""A point must be lower by this much to prove a saddle. It is scaled down for an objective below 1."""
ESCAPE_STEP_EXPONENTS = range(-6, 1)
"""The relative steps that look for it are these powers of ten."""
LEVEL_STEP = 0.95
"""The relative step that looks for a one-sided plateau. It stops short of zero, where much is not defined."""
NEGLIGIBLE_SHARE = 1e-3
"""A coordinate takes no part in a direction that moves it by less than this relative length."""
EFFECT_STEPS = (-0.9, 1.0)
"""The relative steps that tell a parameter that is unused from one that is flat only here."""
RIDGE_STEPS = (0.25, -0.25, 0.03, -0.03)
RIDGE_CORRECTIONS = 20
RIDGE_DECREMENT = 1e-10
RIDGE_RISE = 1e-7
"""A ridge is left by the first of these relative steps from which at most that many Newton steps, in the determined
directions, return to this decrement with the objective this close."""
RIDGE_MOVE = 1e-9
RIDGE_MIN_SIZE = 1e-3
"""A quantity has moved along a ridge if it changed by this share of its value, or of the second if that is larger."""
RIDGE_MOVE_WEIGHT = 100
"""It is undetermined if it moved by a thousandth of a standard error: the root of UNDETERMINED_SHARE over this."""

# Curved valleys

VALLEY_STEPS = 12
VALLEY_DECREMENT = 1e-9
VALLEY_ITERATIONS = 100
"""A valley is followed for this many steps, each refitted to that decrement in at most so many iterations."""
VALLEY_STEP = 0.25
"""Each is this relative length, or a factor of e in a logarithmic coordinate."""
VALLEY_LEVEL_GAIN = 1e-4
"""A step that gains less has reached a floor that levels off."""
VALLEY_TANGENT_STEP = 1e-6
"""The relative step that carries a valley's direction from linear coordinates to logarithmic ones."""

# Bounds

FEASIBLE_SLACK = 1e-12
"""The rounding of a sum, by which the deviation that follows from the others may pass its bound."""
NEAR_BOUND = 1e-3
"""A parameter is next to a bound within this share of the size of its start."""
START_ON_BOUND = 1e-6
"""A start that is this near to a bound, as a share of the way between the bounds or of 1, counts as on it."""
SNAP_GAIN = 1e-7
"""It is tried on the bound if the gradient promises less than this on the way there."""
FIRMLY_BOUND_RISE = 1e-2
"""It is held firmly if the gradient promises a rise of more than this on a long step inwards."""
INWARD_STEPS = 7
"""Otherwise that step is tried at this many lengths, each a quarter of the last."""
RESTING_GRADIENT = 1e-6
"""A gradient on a bound below this, in inverse standard errors, has no sign that can be trusted."""
PROBE_GAIN = 1e-7
"""A probe must find a point that is lower by this much for the search to move there."""
FAR_BOUND_CHANGE = 1e-6
"""A coordinate that runs off is put on a bound at which the objective is the same to within this."""
FAR_FROM_START = 7.0
PLATEAU_RETURN_REACH = 10.0
PLATEAU_RETURN_STEP = 1.5
"""A coordinate this far from its start (a factor of 1,000, if logarithmic) may be on a plateau. The way back is tried
from the start outwards, as far as the second, in steps of the third."""

# The verdict

CONVERGED_DECREMENT = 1e-6
"""The minimum is within a thousandth of a standard error."""
SETTLED_DECREMENT = 1e-10
"""It is so near that a further Hessian would be the same."""
ROUNDED_STEP = 1e-12
"""A Newton step that is this small beside every coordinate is converged too, whatever its decrement."""
UNCHANGED_SHARE = 1e-13
"""A search that moves no parameter by this share has got nowhere."""
GRADIENT_ONLY_SEARCHES = 10
"""At most, where a gradient is stopped. Each starts with a fresh metric, and the last finds nothing left to gain."""
MAX_ROUNDS = 12
"""Of a Hessian and what follows from it. A plain minimum takes one."""
MAX_CONVERGED_ROUNDS = 3
"""Converged rounds in a row that are enough to see whether the variances stay the same."""
STABLE_VARIANCE = 0.1
"""At a minimum a variance changes by less than this share over a Newton step. On a plateau it grows by about e."""
MOVING_STEP = 1e-4
MOVING_SHARE = 0.01
"""A coordinate is still moving if its Newton step is above the first share of its value, and makes up the second
share of the decrement."""
NEGLIGIBLE_STEP = 1e-8
"""But not if the step is below this, as for a parameter whose optimum is zero."""
EIGENVALUE_MARGIN = 100
"""One Hessian is enough if its smallest scaled eigenvalue is this many times the distance to the minimum, which is
about how much it could change on the way."""
ESCAPE_AGAIN_GAIN = 1e-4
"""A search that gained less than this is not sent down a flat direction again."""
RESUMED_ITERATIONS = 50
"""Of a search that resumes with the Hessian as its metric, before it falls back on logarithmic coordinates."""

# Variances of random effects whose optimum is zero

CLEAR_CURVATURE = 1e-4
CLEAR_CURVATURE_ERROR = 1e-4
"""A coordinate is suspected of vanishing if its curvature is below the first, or its error is above the second."""
VANISHING_RISE = 1e-2
VANISHING_DOUBLINGS = 7
"""The approach is followed from where the objective is this much higher, found in at most that many doublings."""
VANISHING_STEPS = 100
VANISHING_GAIN = 1e-8
"""It takes at most this many steps of a factor of e, and no further one after a gain this small."""
VANISHING_RATIO = 0.7
VANISHING_RUN = 3
"""Each gains at most this share of the last, for that many in a row. A variance gives 1/e, and a deviation 1/e²."""
VANISHING_NOISE = 1e-4
"""The most that may be left to gain when rounding takes over."""
VANISHING_LAST_CHANGE = 10 * VANISHING_NOISE
VANISHING_EXCESS = 100 * VANISHING_NOISE
"""The step that ends it may change the objective by the first. The end may be above the start by the second, since
rounding can have drawn the search below the true limit."""
VANISHED_MIN_START = 1e-3
"""It is on a bound of zero if it has shrunk below its start, or below this."""
INERT_STEPS = (0.5, 30.0, 1e4)
INERT_ROOM = 0.9
"""A coordinate is inert if these relative steps, to either side and at most that share of the way to a bound, ..."""
INERT_CHANGE = 1e-7
INERT_CHANGE_BESIDE_VANISHED = 1e-3
"""... change the objective by less than this; or than the second, in the rounding beside a vanished variance."""
RESTART_SHARES = (0.1, 0.3, 0.7, 0.9)
"""Where between its bounds an inert parameter is put, to see whether a vanished variance would then do better."""
RESTART_GAIN = 1e-6
MAX_VARIANCE_RESTARTS = 3
"""The search goes on from there if that gains this much, and at most that many times."""

# An optimum at the edge of the model. The approach is judged as that of a variance is.

EDGE_NEARNESS = 0.05
"""A coordinate is suspected within this share of a long step from its bound. A search stalls well before it arrives."""
EDGE_STEPS = 40
"""Factors of e by which the gap shrinks at most, which is down to the rounding of a bound of 1."""
EDGE_GAIN = 1e-10
LAPLACE_EDGE_GAIN = 3e-7
"""It stops after a gain this small. Nearer than the second, a singular covariance drowns the others' curvature."""

# An optimum on a kink

BUNDLE_ITERATIONS = 200
BUNDLE_LINE_TRIALS = 60
"""Line searches, and the evaluations of each. Every kink that meets at the minimum takes a few line searches."""
BUNDLE_ERROR = 1e-9
"""A gradient still counts if the plane that it spans misses the objective at the current point by no more."""
BUNDLE_DECREMENT = 1e-8
"""That of the shortest mean gradient, at a minimum. It is above BUNDLE_ERROR, which is as well as that is known."""
BUNDLE_STIFFNESS = 1e-2
"""This share of its steepest gradient's square is added to each coordinate's curvature."""
KINK_JUMP = 1e-3
"""A gradient has jumped if it differs by this, in inverse standard errors. BUNDLE_ERROR allows a smooth one 1e-4."""

# Reports without a slope. Changes are relative to a report's value, or to 1 if that is larger.

DOUBTFUL_REPORT_ERROR = 1e-7
"""A standard error below this may be the rounding of differences, which magnify it 100,000 times."""
REPORT_NUDGES = (1e-4, 1e-3)
REPORT_AGREEMENT = 0.1
"""It is real if, over steps of these many standard errors, the report changes as predicted to within that share.
Rounding can meet one such prediction by chance, but not both."""
REPORT_REACH = 2.0
REPORT_CHANGE = 1e-12
"""Otherwise the free parameters are moved by this many errors, and those on bounds by a long step inwards. A
report depends on them if it changes by more than the second."""

# Limits on the probes, each of which costs a handful of evaluations. With more candidates than this, the first are
# probed. What that can cost is said beside each.

MAX_SNAPPED_SINGLY = 200
"""Parameters put on their bounds one at a time, when all at once has failed. Newton's steps take the rest there."""
MAX_BOUNDS_LEFT = 20
"""Bounds tried for a lower point inside. A profile, or a vanished variance, could miss one beyond these."""
MAX_PLATEAUS_LEFT = 5
"""Coordinates tried on the way back from a plateau, at one point of a profile."""
MAX_FLAT_DIRECTIONS = 20
"""Flat directions probed, the most concave first. The rest stay undetermined, with a less specific message."""
MAX_RESOLVED_DIRECTIONS = 10
"""With more flat directions, none is examined for being only ill-conditioned. They all stay undetermined."""
MAX_VALLEYS = 5
"""Weak directions followed, the weakest first. The rest keep their very large standard errors."""
MAX_VANISHING = 20
"""Suspected variances followed in one round. The others stay in the Hessian, and may end undetermined."""
MAX_RESTARTED_PARAMETERS = 3
"""Inert parameters that are given other values, such as the correlations of effects that have vanished."""

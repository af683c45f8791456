"""The constants of the methods, each with its source or its reason.

WB is Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm
for large-scale nonlinear programming" (2006). Unless it says otherwise, a value is in the method's
scaled units, where typical entries are near 1.
"""


class Factorization:
    LONG_TASK = 20_000
    """Matrix entries. A task on more runs beside the event loop, which must answer its peers."""
    SMALL_PRODUCT = 2_000
    """Up to so many entries, a product takes less time than the checks in SciPy's own."""
    SOLVES = 10
    """So many solves take as long as one factorization."""
    COPIES = 8
    """So many copies of the Schur complement exist while it is made, sent and factored."""
    DENSE_ORDER = 200
    """Up to this order LAPACK is quicker than a sparse factorization, and it pivots."""
    DENSE_FILL = 0.2
    """A larger matrix counts as dense from this share of non-zeros on."""
    STATIC = 1e-7, 1e-8
    """ρ and δ for a factor with no pivoting, whose rounding errors grow as ε/(ρδ) at worst."""
    PIVOTED = 1e-11, 1e-10
    """ρ and δ with pivoting, where they need only keep a singular matrix from failing."""
    SLIGHT, TIGHT, LOOSE = 1e-15, 1e-13, 1e-6
    """The fallbacks if refinement stalls. ρ becomes slight, in case it exceeds a curvature. δ is
    first tight, and then loose in case 1/δ has spoilt the Schur complement. Where the swarm solves
    for multipliers, ρ and δ swap roles."""
    SHIFTS = 2e-15, 1e-12, 1e-10
    """This share of the Schur complement's diagonal is added against rounding, at each level."""
    GROWTH = 1.0, 1e2, 1e4
    """The factor on ρ and δ at each level. The next is tried if a factorization fails."""
    PINNED = 1e30
    """On the diagonal, this keeps an unknown at zero."""


class Refinement:
    MAX_CORRECTIONS = 8
    """The most corrections to one step."""
    PLAIN = 2
    """So many come before acceleration has anything to go by."""
    GAIN = 0.5
    MAX_STALLS = 2
    """Refinement ends once so many accelerated turns leave over `GAIN` of the residual."""
    ROUNDINGS = 4.0
    """A residual within so many roundings of its terms counts as zero."""
    DEPENDENT = 1e-12
    """A residual with less than this of its square outside the earlier ones' span is left out."""
    CG_RTOL = 1e-12
    CG_ITERATIONS, CG_PER_UNKNOWN = 1000, 20
    """Where the swarm iterates, it stops at the lesser of these. An inexact step is still a step,
    and without rounding one iteration for each unknown would do."""
    CG_REORTHOGONALIZE = 4
    """After a solve with so many iterations for each unknown, later ones reorthogonalize. That
    doubles an iteration's sweeps, and keeps their number near one for each."""


class Optimality:
    """The termination test, in the user's units."""

    FLOOR = 1e-2
    """The least size of a row, in its small unit."""
    OWN_FLOOR = 1e-6
    """The same for a row whose own constant says how large it is."""
    NOISE = 1e-12
    """A constant this small may be a zero that was computed, and says nothing of its row's size."""
    CAP = 1e4
    """The most that terms count in full, in the usual unit. Beyond it only their rounding does."""
    RUNAWAY = 1e6
    """Beyond so many times the large unit, not even that does."""
    TINY = 1e-280
    """The absolute floor of any size. A tolerance of it is still far from underflow."""
    OUTLIER_BITS = 27
    """A constant that is 1e8 times below the mean does not set the small unit."""
    ROUGH = 1e-3
    """Above this error a later point counts as better, since the worst row says little."""
    STEP_TOLERANCE = 10.0
    """x is accurate once a further Newton step would move it by less than so many tolerances."""
    DAMPING = 1e4
    """The most that a step is taken to be held back by: the static ρ over the pivoted one."""
    DAMPED = 1e-3
    """That is feared once the regularization takes up this share of an irregular right-hand side.
    One flat direction among n takes up some 1/√n."""
    UNCERTAIN = 1e-3
    """Where steps no longer gain, x is a solution only if they move it by less than this share.
    That is what rounding does at a condition of some 1e13."""
    WARN_FACTOR = 10.0
    """An uncertainty of x above so many tolerances goes into the message."""


class Equilibration:
    CONSTANTS = 1e-2
    """The weight of the cost's and the limits' entries, beside the matrices'."""
    LOOSE = 1e-4
    """That of a limit which zero meets. It may stand for infinity."""
    FAINT = 1e-7
    """That of what may be noise."""
    RIDGE = 1e-11
    """Keeps the user's units where nothing else decides."""
    GOALS = 1e-8, 1e-10
    """Residuals of the two solves, which leave the exponents exact to well below one bit."""
    WIDEST_BITS = 200
    """No scale goes further, so that products of three cannot overflow."""
    RUIZ_TURNS = 3
    """Each halves the error in the exponents."""
    OWN = 1e-3
    """In those turns, the weight of a node's own cost or limits."""
    DECISIVE = 0.3
    """With this share of a row's length, they have decided its scale."""
    DRIFT = 16.0, 1e3
    """New matrices keep the last scaling while no row's size has changed by more than this. The
    second is for an NLP's linearizations, which change at every call."""


class PredictorCorrector:
    """Mehrotra (1992), with the proximal terms of Friedlander and Orban (2012)."""

    BOUNDARY_GAP, MARGINS = 0.1, (1e-4, 5e-3)
    """A step stops short of the nearest limit by this share of what a full one would leave of μ,
    within these margins."""
    PROXIMAL = 1e-10, 1e-7
    """ρ and δ fall with μ, within this range."""
    PROXIMAL_RATIO = 100.0
    """Their terms stay so many times below μ and the residuals, so as not to hold a step back."""
    DELTA_INCREASE, DELTA_DECREASE = 30.0, 1.5
    """δ grows by the first after a poor solve, and falls by the second after a good one."""
    RHO_LAG = 1e4
    """ρ grows only once δ has grown by this much, and is so many times the range's lower end."""
    MAX_FACTORIZATIONS, ACCEPT_AFTER = 12, 4
    """Factorizations for one step: at most, and until a poor solve is taken as it is."""
    FORCING = 1e-3
    """A step's residual may be this share of the iterate's."""
    PREDICTOR_SHARE = 0.1
    """The predictor may be ten times rougher, since the corrector's solve refines it."""
    RAY_STEP_LENGTH, RAY_GROWTH = 0.2, 1e3
    """A shorter step, or one from an iterate that has grown more, is examined as a certificate."""
    DIVERGED = 1e12
    """The method gives up an x beyond so many times the problem's largest constant."""
    MAX_STALLED_STEPS, GAIN, MINOR = 8, 0.9, 1e-6
    """It ends after so many steps in which no error fell to `GAIN` of its least. One that is
    `MINOR` beside the worst does not count."""
    START_REGULARIZATIONS = 1e-7, 1e-4, 1e-1
    START_GOAL = 1e-6
    """The start needs little accuracy."""
    START_SLACK = 1e6
    """A slack counts as no more than this for the start's scale, as it may stand for infinity."""
    START_PUSH = 3.0, 100.0
    """The first slacks and multipliers are so many times their estimates. Too large ones cost a
    step or two, and too small ones dozens. Multipliers are the harder to foresee."""
    FAR_START = 1e3
    """A second attempt starts so many times further inside."""
    WARM_MU, WARM_SIZE = (1e-6, 1e2), 1e4
    """A warm start is centered at no smaller μ, since its active set has proved wrong. With a
    larger one, or larger entries, it is of another scale than the problem and is not used."""
    WARM_STEPS = 25
    """After more steps than a cold start usually takes, a warm one is given up."""
    RESUMED_IDLE, RESUMED_MU, RESUMED_CENTRALITY = 0.1, 1e-14, 0.1
    """A start is an interior point if at most that share of multipliers is zero, and μ is above
    rounding. Its products s·z are raised to that share of μ."""


class ActiveSetRules:
    """The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002)."""

    WARM_UPDATES, COLD_UPDATES, POLISH_UPDATES = 8, 6, 3
    """Working sets from a warm start, from none, and from an interior point. Beyond them the
    interior point is the quicker way. Its last iterate counts as a warm start."""
    GAIN, FEW = 0.5, 20
    """It goes on only while each update leaves this share of the changes, or ever fewer of a few.
    A warm start need only have fewer than two updates before, or a few."""
    ZERO_MULTIPLIER = 1e-8
    """A start's smaller multiplier is taken for zero, which an interior point never reaches."""
    POLISH_BELOW, REPOLISH_FACTOR = 1e-4, 10.0
    """An interior point is polished from this error on, and again each time it is so much less."""
    LAST_POLISHES = 2
    """If the step limit cuts the last polish short, one more call may try it with its own limit."""
    MAX_EXTRA_STEPS = 5
    """Where polishing fails: interior steps that may pass without halving the move in x."""
    MAX_REFINEMENTS, MAX_STALLS = 14, 2
    """The most solves for one working set, and the most that halve neither error nor step."""
    ROUNDING = 8.0
    """A violation or a multiplier within so many roundings of its terms counts as zero."""
    DEPENDENT_ROWS = 1e-8
    """No refinement resolves rows with a smaller singular value, whose square is below rounding."""
    PROBE_ACCURACY = 0.1
    """Only the size of the rounding's effect is wanted."""


class Certificate:
    REACH = 1e8
    """A proof must hold for all points up to so many times the largest constant in the problem."""
    MARGIN = 0.1
    """It must hold by so many tolerances."""
    STEPS = 100
    """The limit for a problem that is solved in order to find one."""
    NEAR = 1e-4
    """Such a problem's answer is of use from this error on."""
    SOFT = 1e4
    """For the least violation, soft coupling rows give way so many times more freely."""
    STIFFNESS = 1e6
    """A ray counts as flat if its curvature is so many times less than B's diagonal suggests."""
    CURVED = 10.0
    """A ray d also needs |d|² + dᵀBd < CURVED·|d|², with that stiffened B."""
    DESCENT = 1e-14
    """Its descent must be more than this share of the steepest, which is rounding."""
    NEGLIGIBLE = 1e-9
    """A multiplier below this share of the largest, or of its terms, is no part of a conflict."""
    VISIBLE = 1e-6
    """The simplex method overlooks limits below this share of the largest, so those get a turn of
    their own."""
    FILTERED_AGENTS = 6
    """Up to so many in a conflict are left out in turn, at one solve each."""


class Convexity:
    ROUNDED = 1e-9
    """Negative curvature up to this share of B's diagonal counts as none."""
    STIFF = 1e-6
    """The equalities count as a penalty of one over this."""
    FLAT = 1e-2
    """Variables that the cost does not have get this share of it, so as not to be singular."""
    LISTED = 500
    """Up to this order, the message has B's eigenvalues."""
    SLIGHT = 1e-4
    """A negative eigenvalue below this share of the largest may come from rounded entries."""


class FiniteDifferences:
    """What an NLP's functions are asked near a point, in the user's units."""

    DIFFERENCE = 1e-7
    """The relative step of finite differences, near the root of the machine's precision."""
    SMALL_X, LARGE_X = 1e-3, 1e2
    """Variables are taken to be of about unit size. Each counts as lying between these."""
    DIGITS = 10.0
    """Rounding alone may leave x so many units in the last place from where it should be."""
    ROW_CHANGE = 100.0
    """A row's terms count as at most so many times what moving x really changes in it."""
    CURVED = 1e-4
    """The share of the gradient's change that counts toward the cost's size."""
    SHORT = 100.0
    """A step of so many tolerances may come from noise alone."""
    NOISE_MOVES, NOISE_FACTOR = (3e-7, -3e-6), 3.0
    """Over these moves a smooth gradient's third difference is rounding. Noise counts so many
    times what is found there."""
    JUMP = 1e6
    """A change in x's last digits is held against one so many times longer."""


class NLPScaling:
    """By gradients, as in WB section 3.8, but upward too."""

    G_MAX = 100.0
    """The cost and each row are scaled to a gradient between 1 and this, WB's g_max."""
    SMALL = 1e-2
    """Variables get a unit of their own if all are less."""
    RESCALE_RATIO = 1e4
    """The method scales anew once a scale is off by so much."""


class Barrier:
    MU_INIT = 0.1, 1e-4
    BOUND_PUSH = 1e-2, 1e-4
    """For a cold start, WB's μ₀ and κ₁, and for a warm one."""
    LEAST_PUSH = 1e-15
    """A start that is tested as a solution is moved off its bounds only in its last digits."""
    MULTIPLIER_ASYMMETRY = 1e-2
    """A variable's two multipliers start this unequal. If they cancelled, a maximum midway between
    its bounds would be stationary."""
    LAMBDA_MAX = 1e3
    """WB's λ_max. A larger least-squares estimate of the multipliers is discarded."""
    REESTIMATE_GROWTH = 1e6
    """They are estimated anew after a step that has raised the dual residual so many times. Rows
    whose linearizations contradict one another do that."""
    ESTIMATE_GOAL = 1e-4
    """That estimate needs little accuracy."""
    KAPPA_EPSILON = 10.0
    """WB's κ_ε. A barrier problem is solved once its error is below so many times μ."""
    KAPPA_MU, MIN_MU_FACTOR = 0.2, 1e-3
    """μ is multiplied by the first (WB's κ_μ) or by √μ, but by no less than the second."""
    MAX_MU_UPDATES = 3
    MU_MIN = 1e-30
    """μ falls at most so often for one step, and no further than this."""
    S_MAX = 100.0
    """WB's s_max. Above this mean, multipliers scale the errors down."""
    TAU_MIN, MIN_SLACK_FRACTION = 0.99, 1e-10
    """WB's τ_min, and the least share of a slack that a step leaves."""
    KAPPA_SIGMA = 1e10
    """WB's κ_Σ: z stays within this factor of μ/s."""
    SLACK_RESET = 0.5
    """The share of a slack that a reset leaves at least."""
    BOUND_RELAX_FACTOR = 1e-12
    """A row's limits are widened by this, so that there is an interior (WB section 3.5)."""
    FORCING = 3e-3
    """A step's residual may be this share of the error, so that μ can fall at its fastest."""
    MAX_RESIDUAL, RESIDUAL_FLOOR = 0.1, 1e-12
    """A step is unusable if its residual is above that share of the error, and above the floor."""


class InertiaCorrection:
    """WB's algorithm IC."""

    DELTA_W_INIT, DELTA_W_MAX = 100.0, 1e30
    """The first δ_w, as a multiple of the user's `regularization`, and the largest."""
    DELTA_W_MIN = 1e-20
    """δ_w's floor where the model is only flat. Where it is not convex, that is the user's."""
    DELTA_W_DECREASE, DELTA_W_INCREASE, DELTA_W_FIRST_INCREASE = 3.0, 8.0, 100.0
    """WB's 1/κ_w⁻, κ_w⁺ and the one for when there has been no correction yet."""
    DELTA_C = 1e-8
    """δ_c is this times the fourth root of μ."""
    DEGENERATE = 3
    """After so many steps in a row that needed δ_c, it is added from the outset."""


class LineSearch:
    """WB section 2.3, with their values."""

    GAMMA_THETA, GAMMA_PHI = 1e-5, 1e-8
    """γ_θ and γ_φ."""
    ETA_PHI = 1e-8
    """η_φ."""
    THETA_MIN, THETA_MAX = 1e-4, 1e4
    """θ_min and θ_max, as multiples of the first violation or 1."""
    GAMMA_ALPHA = 0.05
    """γ_α."""
    MAX_BACKTRACKS = 60
    MAX_SOC, KAPPA_SOC = 4, 0.99
    """p_max and κ_soc."""
    NOISE = 1e-14
    """This share of the terms in φ is taken to be rounding."""
    ROUNDOFF_THETA, ROUNDOFF_SLOPE, ROUNDOFF_ALPHA = 100.0, 10.0, 0.5
    """A step this long is taken if θ and the slope are within so many roundings."""


class Restoration:
    """WB section 3.3."""

    PENALTY = 1e3
    """ρ."""
    KAPPA_RESTO = 0.9
    """κ_resto: the share of the violation that may be left."""
    KAPPA_RESTO_INFEASIBLE = 1e-3
    """The same where the rows seem to contradict one another, as with IPOPT's
    expect_infeasible_problem. After less, the method would only run into them again."""
    MULTIPLIER_SCALE = 2.0**40
    """A Hessian callback has no factor for the cost, so the multipliers are scaled up instead."""
    SOLVED = 1e-8
    """The error at which the violation counts as least. The dual one is relative to ρ."""
    INFEASIBILITY_MARGIN = 1e3
    """A violation of fewer tolerances than this is no proof of infeasibility."""
    NEGLIGIBLE = 1e-6
    """A multiplier below this share of ρ counts as zero, which an interior point never reaches."""
    PERTURBATION, MAX_PERTURBATIONS = 1e-2, 3
    """From a maximum or a saddle of the violation, x is moved by so much, at most so often."""
    STALL_STEPS, STALL_GAIN = 10, 1.01
    """It also begins if over so many steps the violation has stayed within this factor."""
    STALL_LENGTH = 1.5
    """Or over steps whose lengths add up to this. One alone might do so by chance."""
    INFEASIBLE_YTOL = 1e8
    """Or if the multipliers' mean is above this, IPOPT's expect_infeasible_problem_ytol."""


class ProgressRules:
    """When an NLP's point gets the full termination test, and when its loop gives up."""

    NEAR = 100.0
    """Each point is tested once the method's own error is below so many tolerances."""
    PERIOD = 10
    """Other points are tested every so many steps."""
    SMALL_ERROR, MAX_STALLED_STEPS = 1e-7, 12
    """Below this error, it ends after so many steps that halve nothing."""
    GAIN = 0.9
    """Once the test is met, a step gains if it is this share of the last, or if it is long and
    leaves this share of the error."""
    FLOOR_STEPS = 2
    """After so many, a gradient may be as large as the rounding of the steepest one."""
    RUNAWAY, RUNAWAY_STEPS, FEASIBLE = 1e9, 5, 1e-6
    """Unbounded means that x has grown by this factor, and then for so many steps, while its
    violation is below that."""

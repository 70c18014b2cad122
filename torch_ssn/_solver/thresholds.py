"""Every threshold by which the plan chooses a route, with its reason."""

# The dense kernel
KERNEL_ENTRIES = 1 << 20
KERNEL_ORDER = 500
KERNEL_ACTIVE = 400
KERNEL_GRAM_COLUMNS = 64
KERNEL_GRAM_WORK = 5e4
KERNEL_TRIP = 1 << 18  # entries in a batch on a device, up to which the trip to the host is made
KERNEL_ROUNDS = 100  # 3 to 10 are usual, and some tens on a singular Q
KERNEL_LEAST_STEPS = 20  # a max_iter below it suits the torch path, whose start counts no steps

# Working sets
SIEVE_COLUMNS, SIEVE_COST = 1000, 3e5  # on less, a round's overhead exceeds what it saves
ROUND_OVERHEAD = 2e6  # of a sieve's round, in entries of a product
MOST_NEW = 500  # columns a round; with more, the working set's factorisation dominates
FEWEST_NEW = 200  # with fewer, the rounds multiply and the factorisations get no cheaper
ROUGH_MARGIN = 60  # a splitting's residual understates the error in the columns' prices
GUESSED_ORDER = 16  # the least at rank 1, where the first guess is often the solution
SUBMATRIX_ORDER = 64  # below it, a decomposition costs less than a round's overhead
SUBMATRIX_SHARE = 0.8  # of the rows, beyond which the whole matrix is as cheap
SECANT_NEAR = 3e-3  # Newton steps on the constrained problem gain the remaining digits
SECANT_MARGIN = 30  # on tol, where the secant method gains them; its inner solves are looser

# Reduced problems
LARGEST_ORDER = 2500  # beyond it, the factorisation costs more than gradient steps on the data
LARGEST_DUAL = 1 << 27  # multiplications to eliminate x; more suggests sparsity to exploit
SMALL_REDUCED = 500  # rows and columns, up to which more first-order steps are the cheapest help
ACTIVE_SET_STEPS = 60  # on a larger one; they cost the twenty general steps that they often spare
STALE = 0.1  # a warm start with a larger relative residual first takes first-order steps
USELESS = 0.5  # and one with a residual above this costs more of those than none does
FEW_ENTRIES = 100  # of x in a whole batch, up to which a look at the progress costs what it saves
CROWD = 40  # in a batch, Newton steps on a few stragglers beat first-order steps on all

# Smooth fits, on their Hessians
GRAM_PER_TASK = 40  # columns of A, up to which AᵀA costs less than the rounds of a sieve
SMALL_HESSIAN = 500  # its order, up to which it may be dense although K is not
HESSIAN_ENTRIES = 1 << 25  # of the columns that it is formed from

# ADMM as the main method, and how many steps may go into halving its residual
LEAST_PIXELS, IMAGE_PATIENCE = 100, 1000  # a Newton step on an image needs hundreds of products
LEAST_ENTRIES, MATRIX_PATIENCE = 100, 80  # and one on a matrix about as much as 80 proxes
STEPS_TO_FINISH = 10  # of damped Newton, from two digits; mostly 5 to 25 on sparse PCAs and images
STEP_OVERHEAD = 4  # steps of ADMM that a Newton step costs without its factorisation
KRYLOV_PER_ADMM = 1.5  # Krylov steps for the price of one of ADMM
FIRST_FORECAST, FORECAST_GROWTH = 12, 1.4  # steps; any sooner or more often, the rate is noise
FORECAST_HORIZON = 4  # times the steps so far; a stall often ends by itself
FORECAST_NEAR = 0.03  # above this estimate, neither the rate nor the active sets have settled
FORECAST_HEAD_START = 0.15  # from a lower estimate, Newton steps are fewer by this power of it
DAMPED_PATIENCE = 50  # on degenerate sparse PCAs, ‖F‖ often rests for 30 steps before it drops
ROUGH_ADMM = 40  # steps, which show most of the rows that a working set lacks
LEAST_GRAPH, GRAPH_PATIENCE = 500, 150  # a graph's factor fills in, unlike a chain's
GRAPH_ROWS = 2.5  # per column; with fewer, the graph is like a chain, and cheap to factor

# Gradient steps as the main method, on a matrix-free fit
LEAST_MATRIX_FREE = 400  # rows and columns; on fewer, factored Newton steps are as fast
FIT_PATIENCE = 2000  # the most steps that may go into halving the residual, however large the fit
SETTLED = 1e-4, 1e-6  # residuals at which the support is likely, and all but sure, to be right

# Newton steps that come before a costlier or surer stage
QUICK_STEPS = 12  # where they often end a problem that the path would take 20 steps on
PATIENT_STEPS = 150  # where the path's steps are costly
UNLIFTED_STEPS = 20  # on an ℓ1 ball, where more are a sign of unlike columns
STEPS_ON_FIT = 20  # on a fit, where more are a sign that it nearly interpolates
ENDLESS = 10**9  # only `max_iter` and the patience bound these

# Solving further where a gradient is in doubt
FURTHER = (30, 1000)  # tol is divided by each in turn
REFINEMENT_NEWTON, REFINEMENT_OTHER = 25, 100  # steps, beyond a multiple of those taken so far

# The interior point method
INTERIOR_ON_FIT = 2e9  # multiplications in a step; Newton's are cheaper, as they skip the zeros
POLISH_COST = 13  # exact steps on larger semidefinite blocks cost as much as the whole path
SMALL_MATRIX = 1 << 14  # entries, up to which a sparse product costs more than a dense one

# Precision
MIXED_ORDER = 384  # from it on, a float32 factor saves more than refinement costs, in any batch
MIXED_FORMED = 1200  # the same where the matrix is at hand, and only its factor gets cheaper

# Memory, in entries
CHUNK_ENTRIES = 1 << 25  # for the items that are solved together
CACHED_ENTRIES = 1 << 22  # the same for a CPU's dense steps, which slow down outside its cache
KEPT_ENTRIES, KEPT_PER_DATUM = 1 << 24, 4  # in the factors that wait for backward

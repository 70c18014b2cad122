"""Objects of every kind that users store, built by whichever release is imported.

To record a release, put it first on the path and name its archive:

    PYTHONPATH=<release>:tests/helpers python -m stored_cases tests/stored/<release>.pickle.xz
"""

import io
import lzma
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch.nn import Parameter

import torch_ssn as ssn
from torch_ssn import atoms, jacobians, nn, operators
from torch_ssn import functional as F

CASES = {}  # by name: a function that builds the object, and one that gives its answers
TIGHT = {"tol": 1e-9}


def numbers(*shape):
    """Irregular, and the same with every generator and release."""
    count = torch.arange(1, 1 + int(np.prod(shape)), dtype=torch.float64)
    return (count.square() * (0.7 + len(shape))).sin().reshape(shape)


A, B, IMAGE = numbers(8, 6), 3 * numbers(2, 8), 2 * numbers(4, 3)
S = A.T @ A / 8
GROUPS = [0, 0, 1, 1, 2, 2]
WEIGHTS = [1.0, 2.0, 0.5, 1.0, 1.5, 1.0]
EDGES = [[0, 1], [1, 2], [2, 3]]
PROGRAM = numbers(6).abs() + 0.1, torch.ones(1, 6, dtype=torch.float64), 1.0, 1.0


def has(path):
    """Whether the imported release has this folder."""
    return (Path(ssn.__file__).parent / path).is_dir()


# Layers


def outputs_and_gradients(data, layer):
    x = layer(*data)
    learned = [value for _, value in sorted(layer.named_parameters()) if value.requires_grad]
    loss = (x * numbers(*x.shape)).sum()
    return [x, *(torch.autograd.grad(loss, learned) if learned else ())]


def trained(build, data):
    """It is warm, and its parameters have left their starts."""
    layer = build(warm_start=True, **TIGHT)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.05
    layer(*data)
    return layer


def add_layer(name, build, data):
    answers = partial(outputs_and_gradients, data)
    CASES[f"layer {name}"] = partial(build, **TIGHT), answers
    CASES[f"layer {name} warm"] = partial(trained, build, data), answers


MODELS = {  # a layer's arguments, and its data; its function takes the same
    "Lasso": ({"lam": 0.5, "weights": WEIGHTS, "intercept": True}, (A, B)),
    "ElasticNet": ({"lam1": 0.5, "lam2": 0.3, "positive": True}, (A, B)),
    "GroupLasso": ({"lam": 0.5, "groups": torch.tensor(GROUPS)}, (A, B)),
    "SparseGroupLasso": ({"lam_group": 0.3, "lam_l1": 0.2, "groups": GROUPS}, (A, B)),
    "FusedLasso": ({"lam1": 0.3, "lam2": 0.4}, (A, B)),
    "Slope": ({"lam": 0.5, "weights": np.linspace(2, 1, 6)}, (A, B)),
    "TopKLasso": ({"lam": 0.5, "k": 2}, (A, B)),
    "SqrtLasso": ({"lam": 0.3}, (A, B)),
    "LogisticLasso": ({"lam": 0.2}, (A, B.sign())),
    "HuberLasso": ({"lam": 0.3, "delta": 0.8, "sample_weight": 1 + B[0].abs()}, (A, B)),
    "BasisPursuit": ({"weights": [*WEIGHTS, 1.0, 2.0]}, (A.T, B[:, :6])),
    "BPDN": ({"rho": 1.0}, (A.T, B[:, :6])),
    "L1BallRegression": ({"radius": 1.0}, (A, B)),
    "QP": ({"l1": 0.1, "bounds": (-1.0, None)}, (S, *PROGRAM)),
    "LP": ({"bounds": (0.0, torch.full((6,), 0.4))}, PROGRAM),
    "Conic": ({"cones": [("nonneg", 3), ("soc", 3)], "bounds": (-2, 2)}, PROGRAM),
    "SparsePCA": ({"lam": 0.05}, (S,)),
    "GraphicalLasso": ({"lam": 0.05}, (S,)),
    "MatrixCompletion": ({"lam": 0.5}, (IMAGE, IMAGE > -1.5)),
    "RobustPCA": ({"lam": 0.7}, (IMAGE,)),
    "TensorCompletion": ({"lam": 0.5}, (IMAGE.view(2, 2, 3), IMAGE.view(2, 2, 3) > -1.5)),
    "ConvexClustering": ({"gamma": 1.2}, (IMAGE, EDGES)),
    "TVRestore": ({"lam": 0.3}, (IMAGE,)),
    "MultiTaskLasso": ({"lam": 0.5}, (A, B.T)),
    "MultinomialLasso": ({"lam": 0.2}, (A, torch.arange(8) % 3)),
    "PoissonLasso": ({"lam": 0.5}, (A, B.abs())),
    "QuantileLasso": ({"lam": 0.1, "quantile": 0.3}, (A, B)),
    "ConvSparseCoding": (
        {"filters": numbers(1, 2, 2, 2), "lam": 0.3, "ridge": 0.1},
        (IMAGE[None],),
    ),
}
MODELS = {name: model for name, model in MODELS.items() if hasattr(nn, name)}


def named_layer(name, **options):
    learns = options.get("warm_start", False) and name not in ("LP", "Conic")
    return getattr(nn, name)(**MODELS[name][0], learn=learns, **options)


def constrained(convert, **options):
    row = convert(torch.tensor([[1.0, 1, 0, 0, -1, 0]], dtype=torch.float64))
    cap = ssn.Constraint(row, lower=torch.tensor([0.4]), upper=0.5)
    return nn.Lasso(0.5, learn=True, constraints=[cap], **options)


def bounded(**options):
    return nn.QP(bounds=(Parameter(torch.zeros(6)), torch.full((6,), 0.4)), **options)


def deblurring(**options):
    kernel = torch.tensor([[0.1, 0.7, 0.2]], dtype=torch.float64)
    return nn.TVRestore(0.2, op=operators.Convolution(kernel), **options)


class Ridge(atoms.Atom):
    """A user's atom."""

    parameters = {"lam": atoms.SCALAR}

    def __init__(self, lam):
        self.lam = atoms.real_input(lam, "lam")

    def value(self, x):
        return (self.lam * x.square()).sum(-1) / 2

    def linearize(self, u, step):
        slope = (1 / (1 + step * self.lam)).expand_as(u)
        return slope * u, jacobians.Diagonal(slope.detach())


class Denoiser(nn.CompositeLayer):
    """A user's layer, with a learned penalty, a buffer and an atom of their own."""

    def __init__(self, **options):
        super().__init__(**options)
        self.lam = nn.Positive(0.3)
        self.register_buffer("upper", torch.tensor(1.5))
        self.ridge = ssn.Term(Ridge(0.5))

    def problem(self, b):
        fit = ssn.Term(atoms.SquaredL2(), shift=b)
        jumps = ssn.Term(atoms.L1(self.lam()), operators.Difference())
        return ssn.Problem(8, terms=[fit, jumps, self.ridge], bounds=(None, self.upper))


class Shrinker(nn.Lasso):
    """A user's subclass of a named layer."""

    def __init__(self, **options):
        super().__init__(0.5, learn=True, **options)
        self.encoder = torch.nn.PReLU(init=0.5, dtype=torch.float64)

    def forward(self, b):
        return super().forward(A, self.encoder(b))


for name, (_, data) in MODELS.items():
    add_layer(name, partial(named_layer, name), data)
add_layer("dense constraint", partial(constrained, torch.clone), (A, B))
add_layer("sparse constraint", partial(constrained, torch.Tensor.to_sparse), (A, B))
add_layer("SciPy constraint", partial(constrained, scipy.sparse.csr_matrix), (A, B))
add_layer("learned bound", bounded, (S, *PROGRAM))
add_layer("held operator", deblurring, (IMAGE,))
add_layer("held atom", partial(nn.BPDN, 1.0, penalty=atoms.L1(1.0, 2 + B[0] / 3)), (A.T, B[:, :6]))
add_layer("infinite weight", partial(nn.Lasso, weights=[np.inf, *WEIGHTS[1:]], learn=True), (A, B))
add_layer("held data", partial(nn.Lasso, 0.5, A=A, b=B), ())
add_layer("of a user", Denoiser, (B,))
add_layer("subclass", Shrinker, (B,))


def descend(checkpoint):
    layer, optimiser = checkpoint
    optimiser.zero_grad()
    layer(A, B).square().sum().backward()
    optimiser.step()
    return [layer.lam]


def checkpoint():
    layer = nn.Lasso(0.5, learn=True, warm_start=True, **TIGHT)
    pair = layer, torch.optim.Adam(layer.parameters(), lr=0.1)
    descend(pair)
    return pair


CASES["checkpoint with its optimiser"] = checkpoint, descend


# Solutions


def fields(solution):
    found = [solution.x, *solution.duals, solution.objective, solution.solved]
    extras = ("intercept", "lam", "labels", "loadings", "explained_variance")
    return found + [getattr(solution, n) for n in extras if getattr(solution, n, None) is not None]


def solved(name, **options):
    arguments, data = MODELS[name]
    return getattr(nn, name)._function(*data, **arguments, **TIGHT, **options)


def fields_and_restart(name, solution):
    return [*fields(solution), solved(name, warm_start=solution).x]


for name in MODELS:
    CASES[f"solution {name}"] = partial(solved, name), partial(fields_and_restart, name)
CASES["path"] = (
    lambda: F.lam_path(A, B, count=3, progress=False, **TIGHT),
    lambda path: [path.values, path.x, F.lasso(A, B, 0.5, warm_start=path[-1], **TIGHT).x],
)


# Problems, with every atom and operator

ATOMS = {  # the arguments, and the shape
    **dict.fromkeys(["Exp", "Huber", "L1", "L1Ball", "L2", "L2Ball", "Linf"], ((0.7,), (6,))),
    **dict.fromkeys(["LinfBall", "LogSumExp", "Max", "NegEntropy", "NegLog"], ((0.7,), (6,))),
    **dict.fromkeys(["Pinball", "Simplex", "SquaredL2"], ((0.7,), (6,))),
    **dict.fromkeys(["Hinge", "Logistic", "Monotone", "Nonnegative", "SOC"], ((), (6,))),
    **dict.fromkeys(["Frobenius", "L12", "L1Inf", "NegLogDet", "Nuclear"], ((0.7,), (3, 3))),
    **dict.fromkeys(["ExpCone", "PSD", "Spectral"], ((), (3, 3))),
    **dict.fromkeys(["TopKAbsSum", "TopKSum"], ((2, 0.7), (6,))),
    "Box": ((-0.5, torch.tensor(WEIGHTS)), (6,)),
    "Fantope": ((1,), (3, 3)),
    "Fused": ((0.2, 0.3), (6,)),
    "Group": ((0.5, GROUPS), (6,)),
    "PowerCone": ((0.3,), (3, 3)),
    "SortedL1": ((0.5, sorted(WEIGHTS, reverse=True)), (6,)),
    "SparseGroup": ((0.5, 0.2, GROUPS), (6,)),
    "TensorNuclear": ((0.5,), (2, 2, 3)),
}
OPERATORS = {  # the arguments, on a variable of shape (4, 3)
    **dict.fromkeys(["Difference", "Gradient2D", "Identity"], ()),
    "Convolution": (numbers(1, 3),),
    "Dense": (numbers(2, 12),),
    "Diagonal": (IMAGE,),
    "MatrixFree": (partial(torch.cumsum, dim=-1),),
    "Radon": ([0.0, 30.0],),
    "Sampling": (IMAGE > 0,),
    "Sparse": (numbers(2, 12).relu().to_sparse(),),
    "Stack": ([None, numbers(2, 12)],),
}


def denoising(shape, **parts):
    fit = ssn.Term(atoms.SquaredL2(), shift=2 * numbers(*shape))
    return ssn.Problem(shape, terms=[fit, *parts.pop("terms", ())], **parts)


def with_atom(name):
    arguments, shape = ATOMS[name]
    return denoising(shape, p=getattr(atoms, name)(*arguments))


def with_operator(name):
    op = getattr(operators, name)(*OPERATORS[name])
    return denoising((4, 3), terms=[ssn.Term(atoms.L1(0.2, ridge=0.1), op)])


def minimiser(problem):
    return [ssn.solve(problem, **TIGHT).x]


for name in filter(partial(hasattr, atoms), ATOMS):
    CASES[f"atom {name}"] = partial(with_atom, name), minimiser
for name in OPERATORS:
    CASES[f"operator {name}"] = partial(with_operator, name), minimiser
CASES["problem"] = (
    lambda: denoising((6,), Q=S, c=A[0], bounds=(-1, 1), constraints=[ssn.Constraint(A[:1], 1)]),
    minimiser,
)
CASES["function, class, status and error"] = (
    lambda: (F.lasso, nn.Lasso, ssn.Status.MAX_ITER, ssn.SolverError("a"), ssn.solve),
    lambda own: [
        own[0](A, B, 0.5, **TIGHT).x,
        own[1](0.5, **TIGHT)(A, B),
        own[2],
        len(own[3].args),
    ],
)


# Estimators

X, Y = numbers(20, 6).numpy(), (numbers(20, 6) @ numbers(6) + numbers(20) / 4).numpy()
ESTIMATORS = {  # the arguments, and the targets
    **dict.fromkeys(["ElasticNet", "FusedLasso", "Lasso", "Slope"], ({"warm_start": True}, Y)),
    "GraphicalLasso": ({}, None),
    "GroupLasso": ({"groups": GROUPS}, Y),
    "MultiTaskLasso": ({}, np.stack([Y, Y[::-1]], 1)),
    "SparseLogisticRegression": ({"warm_start": True}, Y > 0),
    "SparsePCA": ({"n_components": 2}, None),
    "SqrtLasso": ({}, Y),
}


def fitted(name):
    arguments, y = ESTIMATORS[name]
    return getattr(estimators, name)(alpha=0.05, **arguments, **TIGHT).fit(X, y)


def prediction(model):
    names = ("predict_proba", "predict", "transform", "mahalanobis")
    return next(getattr(model, name) for name in names if hasattr(model, name))(X)


def predictions_and_refit(name, model):
    return [prediction(model), prediction(model.fit(X, ESTIMATORS[name][1]))]


if has("estimators"):
    from torch_ssn import estimators

    for name in ESTIMATORS:
        CASES[f"estimator {name}"] = partial(fitted, name), partial(predictions_and_refit, name)
    CASES["estimator GradientSearchCV"] = (
        lambda: estimators.GradientSearchCV(estimators.Lasso(), 2, progress=False).fit(X, Y),
        lambda search: [search.predict(X), search.best_score_, search.get_params()["cv"]],
    )


# Other libraries' calls


def cvxpy_layer(kind):
    import cvxpy as cp

    from torch_ssn.interop.cvxpy import CvxpyLayer

    x, M, b = cp.Variable(6), cp.Parameter((8, 6)), cp.Parameter(8)
    cost, rows = {
        "penalties": (cp.sum_squares(M @ x - b) + cp.norm1(x) + cp.norm(x[:3]), [x <= 1]),
        "quadratic": (cp.sum_squares(M @ x - b), [cp.sum(x) == 1, x >= A.numpy().T @ b / 100 - 1]),
        "cones": (cp.sum_squares(x) - cp.sum(cp.log(x)), [cp.SOC(cp.sum(b) + 30, M @ x - b)]),
    }[kind]
    duals = rows[0].dual_variables if kind == "quadratic" else []
    problem = cp.Problem(cp.Minimize(cost), rows)
    layer = CvxpyLayer(problem, [M, b], [x, *duals], solver_args=TIGHT)
    layer(A, B, warm_start=True)
    return layer


def qp_function():
    from torch_ssn.interop.qpth import QPFunction

    return QPFunction()


if has("interop"):
    for kind in ("penalties", "quadratic", "cones"):
        CASES[f"cvxpy {kind}"] = partial(cvxpy_layer, kind), lambda own: own(A, B, warm_start=True)
    CASES["qpth"] = qp_function, lambda own: [own(S, A[0], A, B[0].abs(), None, None)]


# Archives


def saved(value):
    stream = io.BytesIO()
    torch.save(value, stream)
    return stream.getvalue()


def loaded(data, weights_only=False):
    return torch.load(io.BytesIO(data), weights_only=weights_only)


FORMATS = {"pickle": (pickle.dumps, pickle.loads), "torch": (saved, loaded)}


def answers(name, value):
    """As flat lists of numbers."""
    found = CASES[name][1](value)
    return [np.ravel(v.detach() if torch.is_tensor(v) else v).astype(float).tolist() for v in found]


def record(name):
    value = CASES[name][0]()
    entry = {form: dump(value) for form, (dump, _) in FORMATS.items()}
    if name.startswith("layer"):
        entry["state_dict"] = saved(value.state_dict())
    return entry | {"answers": answers(name, value)}


if __name__ == "__main__":
    import stored_cases  # so that the user's classes above are pickled under this name

    entries = {name: stored_cases.record(name) for name in CASES}
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(entries)))

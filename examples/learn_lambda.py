"""Learn the Lasso's penalty by gradient descent on a validation loss, beside a grid search.

The data are 442 diabetes patients: ten measurements and their 45 pairwise products predict how the
disease progresses. First one lam is learned, then a weight for each feature, which no grid can do.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from _common import parse_arguments, save
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold, train_test_split
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from tqdm import trange

import torch_ssn as ssn


class Diabetes:
    """Five cross-validation folds as one batch of problems, and patients held out from them all."""

    def __init__(self):
        patients = load_diabetes()
        X, y = patients.data, patients.target
        products = PolynomialFeatures(interaction_only=True, include_bias=False).fit(X)
        names = products.get_feature_names_out(patients.feature_names)
        self.names = np.char.replace(names.astype(str), " ", " × ")
        A, A_test, b, b_test = train_test_split(
            products.transform(X), y, train_size=300, random_state=0
        )
        scaler = StandardScaler().fit(A)
        A, A_test = (torch.tensor(scaler.transform(part)) for part in (A, A_test))
        b, b_test = torch.tensor(b), torch.tensor(b_test)
        fit, check = (
            torch.stack([torch.tensor(rows) for rows in part]) for part in zip(*KFold(5).split(A))
        )
        self.train, self.validation = (A[fit], b[fit]), (A[check], b[check])
        self.test = A_test, b_test


def error(solution, A, b):
    """The mean squared error of the five folds' models."""
    prediction = (A @ solution.x[..., None])[..., 0] + solution.intercept[..., None]
    return (prediction - b).square().mean((-2, -1))


def learn(layer, data, steps, rate, label):
    """An ordinary training loop. Returns lam, the validation error and the test error by step."""
    optimiser = torch.optim.Adam(layer.parameters(), lr=rate, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    history = []
    for _ in (bar := trange(steps, desc=label)):
        solution = layer.solve(*data.train)
        loss = error(solution, *data.validation)
        history.append([layer.lam.item(), loss.item(), error(solution, *data.test).item()])
        bar.set_postfix(lam=f"{layer.lam:.1f}", validation=f"{loss:.1f}", refresh=False)

        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return torch.tensor(history)


def grid_search(data, count):
    """The same three columns as `learn`. The whole grid is one more batch axis."""
    lams = ssn.functional.lambda_max(*data.train, intercept=True).max()
    lams = lams * torch.logspace(0, -3, count)
    solution = ssn.functional.lasso(*data.train, lams[:, None], intercept=True)
    return torch.stack([lams, error(solution, *data.validation), error(solution, *data.test)], -1)


def plot(grid, single, weighted, weights, names):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4))
    left.semilogx(grid[:, 0], grid[:, 1], color="0.6", label="grid search")
    left.plot(single[:, 0], single[:, 1], "o", markersize=4, label="gradient steps")
    left.plot(*single[-1, :2], "*", color="C3", markersize=14, label="learned")
    left.set(title="Learning one lam", xlabel="lam", ylabel="validation error")
    left.legend()

    history = torch.cat([single, weighted])
    middle.plot(history[:, 1], label="validation")
    middle.plot(history[:, 2], label="held out")
    middle.axvline(len(single), color="0.6", linestyle=":")
    middle.set(title="One lam, then a weight per feature", xlabel="step", ylabel="squared error")
    middle.legend()

    moved = weights.log().abs().topk(14).indices
    moved = moved[weights[moved].argsort()]
    right.barh(names[moved], weights[moved] - 1, left=1)
    right.set(title="The weights that moved most", xlabel="weight: below 1 favours a feature")
    return figure


def main():
    arguments = parse_arguments(__doc__, __file__)
    steps = 3 if arguments.quick else 30
    data = Diabetes()

    layer = ssn.nn.Lasso(lam=20.0, learn=True, warm_start=True, intercept=True)
    single = learn(layer, data, steps, rate=0.5, label="one lam")

    ones = torch.ones(len(data.names))
    layer = ssn.nn.Lasso(
        layer.lam.item(), weights=ones, learn="weights", warm_start=True, intercept=True
    )
    weighted = learn(layer, data, steps, rate=0.1, label="weights")

    grid = grid_search(data, count=2 * steps)
    rows = {
        f"grid of {len(grid)} values": grid[grid[:, 1].argmin()],
        f"one lam, {steps} steps": single[-1],
        f"{len(ones)} weights, {steps} more": weighted[-1],
    }
    print(f"\n{'mean squared error':<22}{'lam':>8}{'validation':>12}{'held out':>10}")
    for name, (lam, validation, test) in rows.items():
        print(f"{name:<22}{lam:8.1f}{validation:12.1f}{test:10.1f}")
    print("The weights are fitted to the validation folds, so judge them by the held-out column.")
    save(plot(grid, single, weighted, layer.weights.detach(), data.names), arguments.out)
    return {"grid": grid[:, 1], "one lam": single[:, 1], "weights": weighted[:, 1]}


if __name__ == "__main__":
    main()

"""Train a return forecast through a portfolio layer that pays for its trades.

The returns are synthetic: a nonlinear function of a few signals, plus factor noise. A linear
forecast cannot fit them, so it matters where it errs. The two-stage baseline fits it by least
squares. The end-to-end model starts from that fit and minimises the cost of its own decisions.
"""

import copy

import matplotlib.pyplot as plt
import torch
from _common import parse_arguments, save
from tqdm import trange

import torch_ssn as ssn

ASSETS, SIGNALS, FEE = 12, 4, 0.2  # returns and the fee are in per cent


class Portfolio(ssn.nn.CompositeLayer):
    """Long-only weights that trade the forecast against risk and the fee for leaving `held`."""

    def __init__(self, risk):
        super().__init__()
        self.register_buffer("risk", risk)

    def problem(self, forecast, held):
        return ssn.Problem(
            shape=ASSETS,
            Q=self.risk,
            c=-forecast,
            p=ssn.Term(ssn.atoms.L1(FEE), shift=held),
            bounds=(0, None),
            constraints=[ssn.Constraint(forecast.new_ones(1, ASSETS), lower=1, upper=1)],
        )

    def utility(self, weights, returns, held):
        fees = FEE * (weights - held).abs().sum(-1)
        return ((returns - weights @ self.risk / 2) * weights).sum(-1) - fees


class Market:
    def __init__(self):
        self.exposure = torch.randn(SIGNALS, ASSETS) / SIGNALS**0.5
        self.loadings = 0.4 * torch.randn(2, ASSETS)
        self.covariance = self.loadings.T @ self.loadings + 0.3**2 * torch.eye(ASSETS)

    def sample(self, days):
        """Signals, the weights held before trading, and expected and realised returns."""
        signals, held = torch.randn(days, SIGNALS), torch.randn(days, ASSETS).softmax(-1)
        score = signals @ self.exposure
        expected = 1 + score.tanh() - (-score).relu() ** 3  # capped gains, and rare crashes
        noise = torch.randn(days, 2) @ self.loadings + 0.3 * torch.randn(days, ASSETS)
        return signals, held, expected, expected + noise


def least_squares(signals, returns):
    fit = torch.linalg.lstsq(torch.nn.functional.pad(signals, (0, 1), value=1), returns).solution
    model = torch.nn.Linear(SIGNALS, ASSETS)
    model.load_state_dict({"weight": fit[:-1].T, "bias": fit[-1]})
    return model


def plot(history, regrets):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
    left.axhline(regrets["two-stage"].mean(), color="C0", label="two-stage")
    left.plot(*zip(*history), "o-", color="C1", label="end to end")
    left.set(title="Held-out days", xlabel="step", ylabel="mean regret, per cent", ylim=0)
    left.legend()
    for label, regret in regrets.items():
        right.plot(torch.linspace(0, 100, len(regret)), regret.sort().values, label=label)
    right.set(title="Day by day", xlabel="percentile", ylabel="regret, per cent")
    figure.suptitle("Synthetic returns; regret is against knowing their true means")
    return figure


def main():
    arguments = parse_arguments(__doc__, __file__)
    torch.manual_seed(0)
    market, steps = Market(), 2 if arguments.quick else 150
    layer = Portfolio(risk=4 * market.covariance)
    signals, held, _, returns = market.sample(2000)
    test_signals, test_held, expected, _ = market.sample(20 if arguments.quick else 500)
    best = layer.utility(layer(expected, test_held), expected, test_held)

    @torch.no_grad()
    def regret(model):
        return best - layer.utility(layer(model(test_signals), test_held), expected, test_held)

    baseline = least_squares(signals, returns)
    model = copy.deepcopy(baseline)
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    history = [(0, regret(model).mean())]
    for step in (bar := trange(1, steps + 1, desc="portfolio")):
        days = torch.randint(len(signals), (128,))
        weights = layer(model(signals[days]), held[days])
        optimiser.zero_grad()
        (-layer.utility(weights, returns[days], held[days]).mean()).backward()
        optimiser.step()
        schedule.step()
        if step % 15 == 0:
            history.append((step, regret(model).mean()))
            bar.set_postfix(regret=f"{history[-1][1]:.3f}", refresh=False)

    regrets = {"two-stage": regret(baseline), "end to end": regret(model)}
    for label, values in regrets.items():
        print(f"{label}: mean regret {values.mean():.3f} per cent on held-out synthetic days")
    save(plot(history, regrets), arguments.out)
    return regrets


if __name__ == "__main__":
    main()

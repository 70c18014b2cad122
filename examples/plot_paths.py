"""Plot the Lasso's coefficients on the diabetes data, over the penalty and over the residual.

Both paths pass through the same solutions. `bpdn` also returns the lam that belongs to each rho.
"""

import matplotlib.pyplot as plt
import torch
from _common import parse_arguments, save
from sklearn.datasets import load_diabetes

from torch_ssn import functional as F


def main():
    arguments = parse_arguments(__doc__, __file__)
    count = 4 if arguments.quick else 60
    data = load_diabetes()
    A, b = torch.tensor(data.data), torch.tensor(data.target - data.target.mean())

    by_lam = F.lam_path(A, b, count=count)
    residuals = (by_lam.x @ A.T - b).norm(dim=-1)
    by_rho = F.rho_path(A, b, torch.linspace(b.norm(), residuals[-1], count, dtype=b.dtype))
    found = torch.stack([step.lam for step in by_rho])

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.2))
    left.semilogx(by_lam.values, by_lam.x, label=data.feature_names)
    left.set(title="min ½‖Ax − b‖² + lam ‖x‖₁", xlabel="lam", ylabel="coefficient")
    middle.plot(by_rho.values, by_rho.x)
    middle.set(title="min ‖x‖₁ with ‖Ax − b‖ ≤ rho", xlabel="rho")
    middle.sharey(left)
    figure.legend(loc="outside left center")
    right.semilogy(residuals, by_lam.values, color="0.6", label="residual of the Lasso")
    right.plot(by_rho.values, found, ".", label="lam found by bpdn")
    right.set(title="The two paths agree", xlabel="rho", ylabel="lam")
    right.legend()
    save(figure, arguments.out)
    return {"by lam": by_lam.x, "by rho": by_rho.x, "lam": by_lam.values, "found lam": found}


if __name__ == "__main__":
    main()

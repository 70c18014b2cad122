"""Train a dictionary through a Lasso layer, so that sparse codes fill in the gaps in digits.

The layer sees half of the pixels of each 8×8 digit and codes them with a few atoms. The loss is on
all the pixels, and its gradient passes through the Lasso's solution to the atoms and to lam.
"""

import matplotlib.pyplot as plt
import torch
from _common import parse_arguments, save
from sklearn.datasets import load_digits
from tqdm import trange

import torch_ssn as ssn


class Inpainter(torch.nn.Module):
    def __init__(self, pixels=64, atoms=48):
        super().__init__()
        self.atoms = torch.nn.Parameter(torch.rand(pixels, atoms))
        self.code = ssn.nn.Lasso(lam=0.1, learn=True, positive=True)

    @property
    def dictionary(self):
        """Nonnegative atoms of unit length."""
        return torch.nn.functional.normalize(self.atoms.abs(), dim=0)

    def forward(self, images, seen):
        """The restored images and their codes. Unseen pixels have no weight in the fit."""
        codes = self.code(self.dictionary, images, sample_weight=seen)
        return codes @ self.dictionary.T, codes


def hide_half(images):
    seen = torch.rand_like(images) < 0.5
    return images * seen, seen


def mosaic(images, columns):
    """8×8 images side by side, with gaps."""
    tiles = torch.nn.functional.pad(
        images.reshape(-1, columns, 8, 8), (0, 1, 0, 1), value=torch.nan
    )
    return tiles.transpose(1, 2).flatten(2).flatten(0, 1)[:-1, :-1]


def plot(losses, dictionary, stages):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), width_ratios=(3, 3, 4))
    left.plot(losses)
    left.set(title="Training", xlabel="step", ylabel="squared error per pixel")
    shades = plt.get_cmap("gray_r").with_extremes(bad="lightsteelblue")
    middle.imshow(mosaic((dictionary / dictionary.amax(0)).T, 8), cmap=shades)
    middle.set_title("The learned atoms")
    middle.axis("off")
    digits = torch.cat([images[:8] for images in stages.values()])
    right.imshow(mosaic(digits, 8), cmap=shades, vmin=0, vmax=1)
    right.set(title="Held-out digits", xticks=[])
    right.set_yticks(range(4, 9 * len(stages), 9), stages)
    return figure


def main():
    arguments = parse_arguments(__doc__, __file__)
    torch.manual_seed(0)
    digits = torch.tensor(load_digits().data / 16, dtype=torch.float32)
    train, test = digits[:1500], digits[1500:]
    damaged, seen = hide_half(test)

    model = Inpainter()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    with torch.no_grad():
        before, _ = model(damaged, seen)
    losses = []
    for _ in (bar := trange(3 if arguments.quick else 250, desc="dictionary")):
        images = train[torch.randint(len(train), (64,))]
        restored, _ = model(*hide_half(images))
        loss = (restored - images).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        bar.set_postfix(loss=f"{loss:.4f}", refresh=False)

    with torch.no_grad():
        after, codes = model(damaged, seen)
    print("\nsquared error per hidden pixel, on held-out digits")
    guesses = {"mean digit": train.mean(0), "random atoms": before, "learned atoms": after}
    errors = {name: (guess - test)[~seen].square().mean().item() for name, guess in guesses.items()}
    for name, error in errors.items():
        print(f"  {name:<15}{error:.4f}")
    print(
        f"A code uses {(codes != 0).sum() / len(codes):.1f} of {codes.shape[1]} atoms on average."
    )
    stages = {"seen": test.where(seen, torch.nan), "before": before, "after": after, "truth": test}
    save(plot(losses, model.dictionary.detach(), stages), arguments.out)
    return errors


if __name__ == "__main__":
    main()

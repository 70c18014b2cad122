"""Learn the total-variation penalty for deblurring on a few patches; try it on a new picture."""

import skimage.data
import torch
from _common import parse_arguments, save
from _pictures import panels, psnr, resized, show
from tqdm import trange

import torch_ssn as ssn


def main():
    arguments = parse_arguments(__doc__, __file__)
    steps, patch, size = (2, 20, 32) if arguments.quick else (15, 40, 160)
    torch.manual_seed(0)
    bell = torch.exp(-(torch.arange(-4.0, 5).double() / 1.5).square() / 2)
    kernel = torch.outer(bell, bell) / bell.sum() ** 2

    def degrade(sharp):
        return ssn.operators.Convolution(kernel)(sharp) + 0.02 * torch.randn_like(sharp)

    scenes = [
        resized(skimage.data.astronaut(), 160, 160).mean(-1),
        resized(skimage.data.coins(), 160, 200),
    ]
    patches = torch.stack([s[k : k + patch, 50 : 50 + patch] for s in scenes for k in (20, 100)])
    blurred = degrade(patches)
    picture = resized(skimage.data.camera(), size, size)
    observed = degrade(picture)

    layer = ssn.nn.TVRestore(
        0.05, kernel=kernel, bounds=(0, 1), learn=True, warm_start=True, tol=1e-4
    )
    with torch.no_grad():
        first = layer(observed)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.6, betas=(0.5, 0.8))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    history = []
    for _ in (bar := trange(steps, desc="learning lam")):
        restored = layer(blurred)
        history.append((layer.lam.item(), psnr(restored, patches)))
        bar.set_postfix(lam=f"{layer.lam:.4f}", dB=f"{history[-1][1]:.2f}", refresh=False)
        optimiser.zero_grad()
        (restored - patches).square().mean().log().backward()
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        learned = layer(observed)
    figure, (axes,) = panels(1, 5)
    show(axes[0], picture, "original")
    show(axes[1], observed, "blurred and noisy", picture)
    show(axes[2], first, f"first lam {history[0][0]:.2g}", picture)
    show(axes[3], learned, f"learned lam {layer.lam:.2g}", picture)
    axes[4].semilogx(*zip(*history), "o-", markersize=4)
    axes[4].minorticks_off()
    axes[4].set(xlim=(5e-4, 0.1), xlabel="lam, step by step", ylabel="dB on the training patches")
    save(figure, arguments.out)
    pictures = {"observed": observed, "first lam": first, "learned lam": learned}
    return {title: psnr(estimate, picture) for title, estimate in pictures.items()}


if __name__ == "__main__":
    main()

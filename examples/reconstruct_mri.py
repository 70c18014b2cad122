"""Compressed-sensing MRI: a complex image from a third of its Fourier coefficients."""

import skimage.data
import torch
from _common import parse_arguments, save
from _pictures import panels, psnr, resized, show

import torch_ssn as ssn


def haar_synthesis(coefficients, levels):
    """The image with these orthonormal Haar coefficients; the coarsest are at the top left."""
    if levels == 0:
        return coefficients
    (coarse, across), (down, diagonal) = (half.chunk(2, -1) for half in coefficients.chunk(2, -2))
    coarse = haar_synthesis(coarse, levels - 1)
    return merged(merged(coarse, across, -1), merged(down, diagonal, -1), -2)


def merged(mean, detail, dim):
    return torch.stack([mean + detail, mean - detail], dim).flatten(dim - 1, dim) * 0.5**0.5


def sampling_pattern(size, share):
    """Random frequencies, with the low ones far more likely."""
    frequency = torch.fft.fftfreq(size)
    odds = (frequency[:, None].hypot(frequency) + 0.02) ** -2
    chosen = odds.flatten().multinomial(int(share * size**2))
    return torch.zeros(size**2, dtype=torch.bool).index_fill(0, chosen, True).view(size, size)


def main():
    arguments = parse_arguments(__doc__, __file__)
    size, levels = (64, 3) if arguments.quick else (256, 4)
    torch.manual_seed(0)
    phantom = resized(skimage.data.shepp_logan_phantom(), size, size)
    place = torch.linspace(-1, 1, size)
    image = phantom * torch.exp(1j * (place[:, None] + place.square()))  # a scanner adds a phase
    mask = sampling_pattern(size, 1 / 3)

    def scan(image):
        return mask * torch.fft.fft2(image, norm="ortho")

    measured = scan(image + 0.005 * torch.randn_like(image))
    A = ssn.operators.MatrixFree(lambda coefficients: scan(haar_synthesis(coefficients, levels)))
    solution = ssn.functional.lasso(A, measured, 0.003, shape=(size, size), tol=1e-3)
    estimates = {
        "zeros in the gaps": torch.fft.ifft2(measured, norm="ortho").abs(),
        "sparse wavelets": haar_synthesis(solution.x, levels).abs(),
    }

    figure, (axes,) = panels(1, 4)
    show(axes[0], phantom, "phantom")
    show(axes[1], torch.fft.fftshift(mask).double(), "measured frequencies")
    for axis, (title, estimate) in zip(axes[2:], estimates.items()):
        show(axis, estimate, title, phantom)
    save(figure, arguments.out)
    return {title: psnr(estimate, phantom) for title, estimate in estimates.items()}


if __name__ == "__main__":
    main()

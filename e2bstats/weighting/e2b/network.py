"""The log-base-weight network, as the paper's appendix on the ℓ_θ network defines it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from e2bstats._util.arrays import Array, row_blocks


@dataclass(frozen=True)
class Network:
    """``ℓ(z) = c·z + dense3(elu(layer_norm(dense2(tanh(dense1(z))))))``.

    The parameters are one flat vector, drawn with numpy so that torch's random state is never
    touched. As in the paper, only dense1 and the layer norm have a bias.
    """

    inputs: int
    hidden: int

    def initial(self, rng: np.random.Generator) -> Array:
        """Draw parameters. The output starts at zero, which is entropy balancing."""
        k = self.inputs
        h = self.hidden
        dense1 = rng.normal(size=k * h) / np.sqrt(k)
        dense2 = rng.normal(size=h * h) / np.sqrt(h)
        bias = rng.normal(size=h) / 2
        return np.r_[dense1, bias, dense2, np.ones(h), np.zeros(h), np.zeros(h), np.zeros(k)]

    def __call__(self, parameters: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        """Return ℓ (n) = ℓ_θ(z) for the features z (n, inputs): line 6 of Algorithm 1."""
        k = self.inputs
        h = self.hidden
        dense1, bias, dense2, gain, shift, dense3, skip = parameters.split(
            [k * h, h, h * h, h, h, h, k]
        )
        layer = torch.tanh(torch.addmm(bias, z, dense1.view(k, h))) @ dense2.view(h, h)
        return functional.elu(functional.layer_norm(layer, (h,), gain, shift)) @ dense3 + z @ skip

    def predict(self, parameters: Array, inputs: Array) -> Array:
        """Return the log base weights of any number of rows."""
        fixed = torch.tensor(parameters, device="cpu")
        blocks = (inputs[rows] for rows in row_blocks(len(inputs), self.hidden))
        return np.concatenate([self(fixed, torch.tensor(z, device="cpu")).numpy() for z in blocks])

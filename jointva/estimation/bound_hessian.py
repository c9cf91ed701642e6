"""The analytic Hessian of the bound, summed over a shard's subjects. kernels/hessian.py has its mathematics."""

from functools import cached_property

import numpy as np

from ..design.packing.links import entries_that_bend_together
from ..kernels.hessian import differentiate_groups
from ..kernels.records import LANES, Factors, Indices
from ..kernels.threads import call_kernel, map_in_order, until_it_fits
from ..parameters.layout import SymmetricEntries
from .integral import Integral, KernelValues, divide_rounding_up

# How work is divided depends on the data alone, so that the number of threads cannot change a sum.
_HESSIAN_CHUNKS = 8
_FEWEST_STRATA = 8  # of a sample of the groups
_BATCH_BYTES = 1 << 21  # of the Hessian's factors, unless the Hessian itself is larger


def _all_batches(n_groups: int, batch_size: int) -> list[range]:
    """Divides the groups into batches of at most ``batch_size``: an even number of them, if there are groups enough."""
    n_batches = min(2 * divide_rounding_up(n_groups, 2 * batch_size), n_groups)
    return [range(n_groups * batch // n_batches, n_groups * (batch + 1) // n_batches) for batch in range(n_batches)]


def _sampled_batches(n_groups: int, batch_size: int, stride: int) -> list[range]:
    """Returns evenly spaced batches that hold about one group in ``stride``.

    The groups are in order of size, so these are a stratified sample.
    """
    n_batches = min(n_groups, max(_FEWEST_STRATA, n_groups // (stride * batch_size)))
    length = max(n_groups // (stride * n_batches), 1)
    middles = (np.arange(n_batches) + 0.5) * n_groups / n_batches
    starts = (middles - length / 2).astype(int).clip(0)
    return [range(start, start + length) for start in starts.tolist()]


def _as_matrix(factor: np.ndarray) -> np.ndarray:
    """Views one of the Hessian's factors, (parameters, groups, width, lanes), with one row for each parameter."""
    n_rows, n_groups, width, n_lanes = factor.shape
    return factor.reshape(n_rows, n_groups * width * n_lanes)


class BoundHessian:
    """Computes the Hessian of one integral's bound, with the nodes and sites that the integral has at the time."""

    def __init__(self, integral: Integral) -> None:
        self._integral = integral

    @cached_property
    def _indices(self) -> Indices:
        """The pairs of random effects, and of entries of x, that the Hessian's kernel runs over."""
        site_pairs = []
        for x_positions in entries_that_bend_together(self._integral.hazards.blocks, self._integral.block_families):
            site_pairs += [(k, -1) for k in x_positions]  # the site's linear terms
            site_pairs += [(k, other) for k in x_positions for other in x_positions if other <= k]  # its quadratic ones
        d = self._integral.psi_entries.size
        effect_pairs = np.concatenate([SymmetricEntries.whole(d).pairs, self._integral.psi_entries.pairs + d])
        return Indices(effect_pairs, np.array(site_pairs, dtype=np.int64).reshape(-1, 2))

    def _factor_shapes(self) -> list[tuple[int, int]]:
        """Returns, for each field of `Factors`, its number of parameters and its width for one subject."""
        d = self._integral.psi_entries.size
        n_site_parameters = len(self._indices.site_pairs)
        beta_end, _, alpha_end, psi_end, gamma_end = self._integral.offsets.tolist()
        return [
            (alpha_end, d),
            (alpha_end - beta_end, d * (d + 1) // 2),
            (psi_end, n_site_parameters),
            (gamma_end, n_site_parameters),
        ]

    def _hessian_of_batches(self, values: KernelValues, tolerance: float, batches: list[range]) -> np.ndarray:
        """Returns the bound's Hessian summed over some batches of groups. Only its lower triangle is valid."""
        beta_end, _, alpha_end, psi_end, _ = self._integral.offsets.tolist()
        parameters = self._integral.parameters(values)
        hessian = np.zeros((self._integral.n_derivatives, self._integral.n_derivatives))
        for batch in batches:
            subjects = self._integral.solved_states(values, tolerance, batch)
            factors = Factors._make(
                np.empty((n_rows, len(batch), width, LANES)) for n_rows, width in self._factor_shapes()
            )
            call_kernel(
                differentiate_groups,
                self._integral.visits,
                self._integral.hazards,
                self._integral.families(parameters),
                parameters,
                subjects,
                self._indices,
                factors,
                hessian,
                batch.start,
            )

            # The kernel leaves the large products over subjects to BLAS. Unlike @, np.dot always frees the GIL.
            linear, quadratic, moment_shift, site_shift = map(_as_matrix, factors)
            hessian[:alpha_end, :alpha_end] += np.dot(linear, linear.T)
            hessian[beta_end:alpha_end, beta_end:alpha_end] += np.dot(quadratic, quadratic.T)
            hessian[:, :psi_end] -= np.dot(site_shift, moment_shift.T)
        return hessian

    def _batch_size(self) -> int:
        """Returns the number of groups whose factors are held at once."""
        group_bytes = 8 * LANES * sum(n_rows * width for n_rows, width in self._factor_shapes())
        batch_bytes = max(_BATCH_BYTES, 32 * self._integral.n_derivatives**2)
        return max(batch_bytes // max(group_bytes, 1), 1)

    def __call__(self, values: KernelValues, tolerance: float, stride: int = 1) -> np.ndarray:
        """Returns the Hessian of the Gaussian bound, whatever the rule, as estimated from one group in ``stride``."""
        is_sampled = stride > 1
        if is_sampled:
            batches = _sampled_batches(self._integral.n_groups, self._batch_size(), stride)
        else:
            batches = _all_batches(self._integral.n_groups, self._batch_size())
        n_chunks = min(_HESSIAN_CHUNKS, len(batches))

        def hessian_of_chunk(chunk: int) -> np.ndarray:
            with np.errstate(invalid="ignore", over="ignore"):
                return until_it_fits(lambda: self._hessian_of_batches(values, tolerance, batches[chunk::n_chunks]))

        shape = (self._integral.n_derivatives, self._integral.n_derivatives)
        lower = np.tril(sum(map_in_order(hessian_of_chunk, n_chunks, self._integral.n_threads), np.zeros(shape)))
        if is_sampled:
            sampled_weight = sum(self._integral.weights[batch.start : batch.stop].sum() for batch in batches)
            lower *= self._integral.weights.sum() / max(sampled_weight, 1e-9)
        return lower + np.tril(lower, -1).T

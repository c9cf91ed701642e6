"""Saving a fit."""

import os

from .core import Core


class Saving(Core):
    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Writes the fit to one file, which `jointva.load` opens in this and every later release.

        By default the file holds no subject's rows or ids. With ``include_data`` it holds the columns that the model
        uses, so that random effects, residuals, profiles and the bootstrap work after loading.
        """
        from ..storage.fits import save  # which builds results, and so imports this module

        save(self, path, include_data)

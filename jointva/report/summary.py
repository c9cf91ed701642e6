"""`Summary`: the summary of a fit, as text, HTML, LaTeX or a table."""

from __future__ import annotations

import pandas as pd

from .html_summary import render_html
from .latex_summary import render_latex
from .rendering import SummaryContent, render_text


class Summary:
    """The summary of a fit, as `JointResults.summary` returns it. It prints as text, and shows as HTML in a notebook.

    It has a table for each marker, for each event and for the variance components. The notes at its foot repeat the
    fit's warnings. The examples use the ``fit`` that those of `JointResults` make.

    Examples
    --------
    >>> fit.summary()
                                       Joint Model Results
    ...
    Event death: Surv(years, status2) ~ age + sex + value(bili)
    140 terminal events among 312 subjects
    ...
    """

    def __init__(self, content: SummaryContent, coefficients: pd.DataFrame) -> None:
        self._content = content
        self._coefficients = coefficients

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficients as a table, unrounded.

        Returns
        -------
        DataFrame
            Indexed by (submodel, term), with the columns ``coef``, ``se``, ``z``, ``p``, ``lower``, ``upper``,
            ``hazard_ratio``, ``hazard_ratio_lower`` and ``hazard_ratio_upper``. The last three are NaN for a marker and
            for a baseline hazard.

        Examples
        --------
        >>> table = fit.summary().to_frame()
        >>> table[["coef", "hazard_ratio"]].dropna().round(1)
                              coef  hazard_ratio
        submodel term
        death    age           0.1           1.1
                 sex[T.male]  -0.1           0.9
                 value(bili)   1.4           3.9
        """
        return self._coefficients.copy()

    def as_text(self) -> str:
        """Write the summary as plain text.

        Returns
        -------
        str
            What ``print`` shows.

        Examples
        --------
        >>> fit.summary().as_text().splitlines()[0].strip()
        'Joint Model Results'
        """
        return render_text(self._content)

    def as_html(self) -> str:
        """Write the summary as HTML.

        Returns
        -------
        str
            One ``div`` of the class "jointva-summary" with its own style, to put in a page or to save as a file. It is
            all ASCII, so it reads the same in any encoding.

        Examples
        --------
        >>> print(fit.summary().as_html())
        <div class="jointva-summary ...
        </div>
        """
        return render_html(self._content)

    def as_latex(self) -> str:
        r"""Write the summary as LaTeX.

        Returns
        -------
        str
            Tables as wide as the text, to put in a document. They need no package. Long labels wrap, and an event's
            hazard ratios follow its coefficients in a table of their own.

        Examples
        --------
        >>> print(fit.summary().as_latex())
        \noindent\textbf{Joint Model Results}
        ...
        """
        return render_latex(self._content)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

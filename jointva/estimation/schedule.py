"""Decides when the optimiser renews its curvature, and from what.

A Hessian costs about six evaluations. Far from the maximum it soon goes out of date, so the first rounds of steps make
do with the covariance of the subjects' scores, which costs next to nothing.
"""

import numpy as np

_SCORE_ROUNDS = 2
_NEAR_GAIN = 0.1  # a predicted gain so small is not left to the scores' covariance
_SAMPLED_HESSIANS = 4  # later ones need every subject, since a sample can miss a rare level
_FIRST_ROUND = 2  # steps
_LONGEST_ROUND = 12  # steps, for a small model
_FAST_FALL = 0.5  # a round goes on for as long as each step leaves less than this fraction of the predicted gain
_FIRM_INFORMATION = 0.1  # but only if its Hessian shows at least this much information in every direction


class CurvatureSchedule:
    """Divides an optimiser's steps into rounds, each of which starts BFGS from a new curvature."""

    def __init__(self, starts_with_scores: bool) -> None:
        self._score_rounds_left = _SCORE_ROUNDS if starts_with_scores else 0
        self._n_hessians = 0
        self.start_again()

    def start_again(self) -> None:
        """Returns to short rounds, of which the first is due at once."""
        self._steps_left = 0
        self._round_length = _FIRST_ROUND
        self._is_from_scores = False
        self._may_go_on = False

    @property
    def is_due(self) -> bool:
        """Whether the next step needs a new curvature."""
        return self._steps_left == 0

    @property
    def is_from_scores(self) -> bool:
        """Whether this round began with the scores' covariance, which is too rough to say that a maximum is reached."""
        return self._is_from_scores

    @property
    def scores_will_do(self) -> bool:
        """Whether the next round may begin with the scores' covariance."""
        return self._score_rounds_left > 0

    @property
    def sample_will_do(self) -> bool:
        """Whether the next round's Hessian may come from a sample of the subjects."""
        return self._n_hessians < _SAMPLED_HESSIANS

    def count_hessian(self) -> None:
        self._n_hessians += 1

    def begin_round_from_scores(self, gain: float) -> None:
        """Notes that BFGS has restarted from the scores' covariance, which predicts this gain."""
        self._is_from_scores = True
        self._may_go_on = False
        self._score_rounds_left -= 1
        self._steps_left = self._round_length
        self._round_length += 1
        if gain < _NEAR_GAIN:
            self.end_round()

    def begin_round(self, information: np.ndarray, is_approximate: bool, n_steps: int | None = None) -> None:
        """Notes that BFGS has restarted from a Hessian. The next is due after ``n_steps``, or the usual number.

        ``information`` holds the eigenvalues of minus that Hessian.
        """
        n_coordinates = len(information)
        # Along a flat or rising direction, a predicted gain can fall fast though the maximum is far.
        self._may_go_on = bool(information.min(initial=np.inf) >= _FIRM_INFORMATION)
        self._is_from_scores = False
        self._score_rounds_left = 0
        self._steps_left = self._round_length if n_steps is None else n_steps
        if is_approximate:  # near the maximum, what the steps have learnt is better than such a Hessian
            self._round_length = min(2 * self._round_length, 20 + n_coordinates)
        else:  # a Hessian costs more gradients the more parameters there are
            longest = _LONGEST_ROUND + n_coordinates // 25
            self._round_length = min(self._round_length + 1 + n_coordinates // 100, longest)

    def end_round(self) -> None:
        """Makes a Hessian due at once."""
        self._steps_left = 0
        self._score_rounds_left = 0

    def count_step(self, gain_before: float, gain_after: float, hessian_is_cheap: bool) -> None:
        """Notes a step, with the gains that were predicted at its two ends."""
        if self._is_from_scores and gain_after < _NEAR_GAIN:
            self.end_round()
            return
        is_fast = self._may_go_on and gain_after < _FAST_FALL * gain_before
        if self._steps_left > 1 or hessian_is_cheap or not is_fast:
            self._steps_left -= 1

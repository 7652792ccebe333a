"""Why an interval can end with no dispatch. Each message suggests a next step."""


class IntervalFailedError(Exception):
    """This interval has no answer. The others are not affected."""


class TimeLimitError(IntervalFailedError):
    def __init__(self, limit_s: float) -> None:
        super().__init__(f"The time limit of {limit_s:g} s ran out. Raise solver.time_limit_s.")


class SolverFailedError(IntervalFailedError):
    def __init__(self, outcomes: str) -> None:
        super().__init__(
            f"No solver reached an answer ({outcomes}). Try another solver.name, and check the "
            "request for prices or powers that differ by many orders of magnitude."
        )


class NoOperatingPointError(IntervalFailedError):
    def __init__(self) -> None:
        super().__init__(
            "The AC power flow does not converge, with or without curtailment: the feeder cannot "
            "carry this forecast. Check that its powers are in kW."
        )

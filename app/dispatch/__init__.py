"""The procurement problem: relaxation, recovery, risk, selection and prices."""

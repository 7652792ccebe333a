"""What is optimised: the fleet, the limits and one interval's problem."""

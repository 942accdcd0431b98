"""The ways to estimate Theta from transitions."""

"""Learn a linear policy through a quadratic Q-function: the learner, its estimators and checks."""

"""Learn a linear policy through a quadratic Q-function: the agent, its estimators and its checks."""

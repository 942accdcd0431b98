"""The Riccati and Stein equations of a system with multiplicative noise, one method a file."""

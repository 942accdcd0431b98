"""The Riccati and Stein equations of a system with multiplicative noise."""

from .solve import RiccatiSolution as RiccatiSolution  # Pickles name it here.

import pytest

import qpcontrol as qc


@pytest.fixture(scope="session")
def outbreak():
    """SIR in shares of the population; by default the example of Castaños & Mondié."""

    def build(beta=1.7 / 7, gamma=1 / 7, most=1 - 1.1 / 1.7):
        equations = {"S": "-beta*(1 - u)*S*I", "I": "beta*(1 - u)*S*I - gamma*I"}
        return qc.Model(equations, {"u": (0, most)}, {"beta": beta, "gamma": gamma})

    return build

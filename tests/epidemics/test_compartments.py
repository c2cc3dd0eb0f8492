"""Models from flows, the further built-in models, groups, schedules and the intervention's duration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qpcontrol as qc
from qpcontrol import epidemics
from qpcontrol.epidemics import compartmental, grouped, intervention_duration, reproduction_number
from tests import cases

FLOWS = [
    ("S", "I", "beta0*(1 - u)*S*I/N"),
    ("I", "H", lambda lambda_, I: lambda_ * I),
    ("I", "R", "gamma*I"),
    ("H", "R", "nu*H"),
    ("I", "D", "mu*I"),
]
GROUPS, CONTACTS = {"young": 6e6, "old": 2e6}, [[2, 0.3], [0.9, 1]]


def scenario(model, initial, **tables):
    fixed = {"simulation": {"duration": 10, "period": 1}, "policies": {"none": {"type": "schedule"}}}
    return qc.Scenario({"version": 1, "model": model, "initial": initial, **fixed, **tables})


def test_flows_give_sihrd_and_its_closed_form(sihrd):
    model = compartmental(FLOWS, {"u": (0, 1)}, sihrd.parameters)
    assert model.states == sihrd.states
    assert qc.SafetyFilter(model, cases.barriers_b())(cases.START_B) == pytest.approx([0.593541], abs=1e-6)


@settings(max_examples=20)
@given(st.lists(st.tuples(st.permutations("ABCD"), st.floats(0.1, 9)), min_size=1, max_size=8))
def test_any_flows_conserve_the_population(draws):
    flows = [(a, b, f"{rate}*{a}*u + {a}/(1 + {c}) - {a}/9") for (a, b, c, _), rate in draws]
    rates = compartmental(flows, {"u": (0, 1)}, states=list("ABCD")).rates([1, 2, 3, 4], 0.5)
    assert rates.sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("flows", "states", "message"),
    [
        ([], None, "must be a list"),
        ([("S", "I")], None, r"flow 1: expected \(source, target, rate\)"),
        ([("S", "S", "S")], None, "to itself"),
        ([("S", "I", "S"), ("I", "R", "I +")], None, "flow 2: expected a number"),
        ([("I", "R", "0.2")], None, "does not depend on I"),
        ([("S", "I", "S")], ["S", "J"], "unknown compartment 'I'"),
        ([("S", "I", "S")], ["S", "I", "I"], "each compartment once"),
    ],
)
def test_bad_flows_are_refused(flows, states, message):
    with pytest.raises(qc.InputError, match=message):
        compartmental(flows, {"u": (0, 1)}, states=states)


def test_a_scenario_takes_flows_in_both_spellings():
    flows = [["S", "I", "b*(1 - u)*S*I"], {"from": "I", "to": "R", "rate": "0.2*I"}]
    table = {"flows": flows, "inputs": {"u": [0, 1]}, "parameters": {"b": 0.5}}
    study = scenario(table, {"S": 0.9, "I": 0.1, "R": 0}, plant={"parameters": {"b": 1}})
    assert study.model.rates(study.start, 0) == pytest.approx([-0.045, 0.025, 0.02])
    assert study.plant.rates(study.start, 0) == pytest.approx([-0.09, 0.07, 0.02])
    for change, message in [
        ({"name": "sir"}, "give either"),
        ({"flows": [{"from": "I", "to": "R"}]}, r"flows\[0\]\.rate is missing"),
        ({"groups": GROUPS}, "groups needs the key name"),
    ]:
        with pytest.raises(qc.InputError, match=message):
            scenario(table | change, {})


def test_sird_splits_the_removed_by_their_rates():
    model = epidemics.sird(beta0=0.5, gamma=0.18, mu=0.02, N=1)
    assert model.rates([0.8, 0.1, 0.1, 0], 0.25) == pytest.approx([-0.03, 0.01, 0.018, 0.002])


def test_sidarthe_has_the_reproduction_number_of_giordano_et_al():
    rates = {"alpha": 0.57, "beta": 0.0114, "gamma": 0.456, "delta": 0.0114, "epsilon": 0.171, "theta": 0.3705}
    rates |= {"zeta": 0.1254, "eta": 0.1254, "mu": 0.0171, "nu": 0.0274, "tau": 0.01, "lambda_": 0.0342}
    model = epidemics.sidarthe(rates, rho=0.0342, kappa=0.0171, xi=0.0171, sigma=0.0171)
    assert reproduction_number(model, np.eye(8)[0]) == pytest.approx(2.38, abs=0.005)
    assert model.rates(np.eye(8)[5], 0) == pytest.approx([0, 0, 0, 0, 0, -0.0271, 0.0171, 0.01])


def test_groups_mix_by_the_contact_matrix_and_have_their_own_inputs_and_rates():
    model = grouped("sir", GROUPS, CONTACTS, beta=0.2, gamma=0.2, gamma_old=0.1)
    x, u = np.array([5e6, 1e4, 0, 1e6, 3e4, 0]), np.array([0.1, 0.6])
    new = 0.2 * (1 - u) * x[::3] * (CONTACTS @ (x[1::3] / [6e6, 2e6]))
    removed = x[1::3] * [0.2, 0.1]
    assert model.inputs == ("u_young", "u_old")
    assert model.rates(x, u) == pytest.approx(np.column_stack([-new, new - removed, removed]).ravel())


@pytest.mark.parametrize("name", ["sir", "seir", "sird", "sihrd"])
def test_equal_groups_behave_as_one(name, sihrd):
    rates = {key: value for key, value in sihrd.parameters.items() if key != "N"} | {"sigma": 0.3}
    whole = getattr(epidemics, name)(rates, N=30.0)
    x = np.arange(1.0, len(whole.states) + 1)
    halves = grouped(name, {"a": 15, "b": 15}, [[0.7, 0.3], [0.3, 0.7]], rates).rates(np.tile(x / 2, 2), [0.2, 0.2])
    assert halves.reshape(2, -1).sum(axis=0) == pytest.approx(whole.rates(x, 0.2))


def test_a_filter_in_a_scenario_restrains_only_the_group_at_its_limit():
    table = {"name": "sir", "groups": GROUPS, "contacts": CONTACTS, "parameters": {"beta0": 0.2, "gamma": 0.2}}
    start = {"S_young": 6e6, "I_young": 6e4, "R_young": 0, "S_old": 2e6, "I_old": 1e4, "R_old": 0}
    policies = {"cbf": {"type": "cbf", "gains": 0.2}}
    run = scenario(table, start, limits={"old": "I_old <= 2e4"}, policies=policies).run("cbf")
    assert run.peak("u_young") == 0 < run.peak("u_old")


@pytest.mark.parametrize(
    ("groups", "contacts", "more", "message"),
    [
        (GROUPS, [[1, 1]], {}, "2 × 2"),
        (GROUPS, [[1, 1], [1]], {}, "2 × 2"),
        (GROUPS, [[1, -1], [1, 1]], {}, r"contacts\[0\]\[1\] must be zero or more"),
        ({"65+": 1}, [[1]], {}, "cannot name a group"),
        ({"a": 0}, [[1]], {}, "the population of a must be positive"),
        (GROUPS, CONTACTS, {"gamma_odl": 0.1}, "did you mean 'old'"),
        (GROUPS, CONTACTS, {"N_old": 5}, "N_old is set by the groups"),
    ],
)
def test_bad_groups_are_refused(groups, contacts, more, message):
    with pytest.raises(qc.InputError, match=message):
        grouped("sir", groups, contacts, beta=0.2, gamma=0.2, **more)


def test_shield_immunity_dilutes_contacts(sir):
    S, I, R = cases.START_A
    u = epidemics.shield_immunity(sir, 2)(cases.START_A)
    assert sir.rates(cases.START_A, u)[0] == pytest.approx(-0.33 * S * I / (33e6 + 2 * R))


def test_seasonal_forcing_swings_transmission_and_is_never_clipped(sir):
    wide = qc.Model(sir.equations, {"u": (-0.3, 1)}, sir.parameters)
    policy = epidemics.seasonal_forcing(wide, 0.3, cycle=360, peak=10)
    assert [policy(cases.START_A, t)[0] for t in (10, 100, 190)] == pytest.approx([-0.3, 0, 0.3])
    with pytest.raises(qc.InputError, match="outside its bounds"):
        epidemics.seasonal_forcing(sir, 0.3)


def test_the_duration_is_exact_from_the_limit_and_short_for_a_slow_gain(sir):
    assert intervention_duration(sir, cases.START_A, 2e5) == pytest.approx(275)
    for x, expected in (([31e6, 2e5, 1.8e6], 275), (cases.START_A, 295.1)):
        run = qc.simulate(sir, cases.filter_a(), x, 400, 0.1, continuous=True)
        assert run.t[run["u"] > 0][-1] == pytest.approx(expected, abs=0.2)
    assert intervention_duration(sir, [19e6, 2e5, 0], 2e5) == 0


def test_the_duration_needs_one_infectious_stage(sihrd):
    assert intervention_duration(sihrd, cases.START_B, 2e5) == pytest.approx((12e6 - 15e6 * 0.18 / 0.53) / (0.18 * 2e5))
    with pytest.raises(qc.InputError, match="one infectious stage"):
        intervention_duration(epidemics.seir(beta=0.5, sigma=0.2, gamma=0.2, N=1), [1, 0, 0, 0], 0.1)


def test_every_name_of_the_package_exists():
    assert all(getattr(epidemics, name) is not None for name in dir(epidemics))
    assert not hasattr(epidemics, "no_such_name")

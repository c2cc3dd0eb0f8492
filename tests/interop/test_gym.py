import sys

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol import interop

gymnasium = pytest.importorskip("gymnasium")


class Line(gymnasium.Env):
    """A point that moves at the speed it is told."""

    dt = 0.1

    def __init__(self):
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,))
        self.observation_space = gymnasium.spaces.Box(-100, 100, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([(options or {}).get("start", 0.0)])
        return self.x, {"own": 1}

    def step(self, action):
        assert action in self.action_space
        self.x = self.x + self.dt * action
        return self.x, 0.0, False, False, {"own": 2}


def wall(*more, bounds=(-1, 1), text="x <= 1", **options):
    return qc.SafetyFilter(qc.Model({"x": "u"}, {"u": bounds}), [qc.Barrier(text, 2, name="wall"), *more], **options)


def test_each_intervention_is_reported():
    env = interop.FilterActions(Line(), wall(text="x <= 1 + 0.1*t"))
    x, info = env.reset()
    assert info == {"own": 1, "safety_notes": ()}
    changed = 0
    for k in range(30):
        allowed = 0.1 + 2 * (1 + 0.01 * k - x[0])
        x, _, _, _, info = env.step(np.float32([0.9]))
        report = info["safety"]
        assert report["applied"] == pytest.approx([min(0.9, allowed)])
        assert (report["intervened"], report["active"]) == ((True, ("wall",)) if allowed < 0.9 else (False, ()))
        changed += report["intervened"]
    assert 0 < changed == env.interventions < 30
    assert info["own"] == 2


def test_an_unsafe_start_and_an_infeasible_step_are_reported():
    env = interop.FilterActions(Line(), wall())
    assert "wall" in env.reset(options={"start": 3.0})[1]["safety_notes"][0]
    report = env.step([1.0])[4]["safety"]
    assert (report["status"], set(report["conflict"]), report["applied"]) == ("infeasible", {"wall", "u.lower"}, -1)
    assert env.infeasible_steps == 1
    env.reset()
    assert env.infeasible_steps == env.interventions == 0


def test_a_rate_limit_remembers_the_last_action():
    env = interop.FilterActions(Line(), wall(qc.RateLimit("u", 1)))
    for _ in range(2):
        env.reset()
        assert [env.step([1.0])[4]["safety"]["applied"][0] for _ in range(3)] == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_gymnasiums_own_environment_and_checker():
    from gymnasium.utils.env_checker import check_env

    model = qc.Model({"position": "speed", "speed": "0.0015*u - 0.0025*cos(3*position)"}, {"u": (-1, 1)})
    policy = qc.SafetyFilter(model, [qc.Barrier("position >= -0.9", gains=0.1)])

    def leftmost(env):
        observation, places = env.reset(seed=0)[0], []
        for _ in range(200):
            observation = env.step(np.sign(observation[1:]))[0]
            places.append(observation[0])
        return min(places)

    env = interop.FilterActions(gymnasium.make("MountainCarContinuous-v0"), policy, period=1)
    assert leftmost(env) >= -0.9 > leftmost(env.env)
    check_env(env, skip_render_check=True)
    assert isinstance(gymnasium.make(env.spec), interop.FilterActions)


def test_the_state_can_be_read_from_the_observation():
    env = interop.FilterActions(Line(), wall(), state=lambda observation: {"x": observation[0] + 1})
    env.reset()
    assert env.step([1.0])[4]["safety"]["applied"] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: interop.FilterActions(Line(), wall(bounds=(-2, 1))), "takes only"),
        (lambda: interop.FilterActions(Line(), wall(maximize="u")), "ignore the agent"),
        (lambda: interop.FilterActions(gymnasium.make("CartPole-v1"), wall()), "Box of floats"),
        (lambda: interop.FilterActions(gymnasium.make("MountainCarContinuous-v0"), wall()), "period="),
        (lambda: interop.FilterActions(gymnasium.make("Pendulum-v1"), wall()).reset(), "state="),
    ],
)
def test_refusals(make, message):
    with pytest.raises(qc.InputError, match=message):
        make()


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "qpcontrol.interop.gym", raising=False)
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(qc.InputError, match=r"pip install 'qpcontrol\[gym\]'"):
        interop.FilterActions(Line(), wall())

import json

import numpy as np
import pytest

from controller_service.learning.predictor import fit_predictor
from controller_service.recordings.warm_start import load_warm_start, save_warm_start
from controller_service.support.errors import InputError
from tests.helpers import command
from tests.recordings.logs import COLUMNS, A, B, lines, read, simulate, write

NAMES = (["Temp", "Level"], ["Valve"], ["Pump"])


def saved(folder, values):
    recording, path = read(folder, lines(values)), folder / "warm.json"
    save_warm_start(path, recording.names, recording.period, recording.samples())
    return path


def test_saved_transitions_come_back_in_the_order_asked_for(tmp_path):
    values, path = simulate(), tmp_path / "warm.json"
    content = lines(values, names=["TEMP (°C)", "Level", "Valve", "Pump"])
    del content[51]
    assert command("controller-service", "learn", write(tmp_path, content), *COLUMNS, "--save", path).returncode == 0
    samples = load_warm_start(path, (["level", "Temp"], ["valve"], ["Pump"]), 10.3)
    starts = np.delete(np.arange(199), [49, 50])
    np.testing.assert_array_equal(samples.z, values[starts][:, [1, 0, 2, 3]])
    np.testing.assert_array_equal(samples.x_next, values[starts + 1][:, [1, 0]])
    assert sorted(file.name for file in tmp_path.iterdir()) == ["log.csv", "warm.json"]


def test_a_long_quiet_log_keeps_its_excited_minutes(tmp_path):
    random, inputs = np.random.default_rng(0), np.zeros((20_000, 2))
    inputs[3000:3200, 0], inputs[12_000:12_200, 1] = 5 * random.normal(size=(2, 200))
    samples = load_warm_start(saved(tmp_path, simulate(inputs=inputs, noise=0.01)), NAMES, None)
    assert 3900 < len(samples) <= 4000
    assert ((samples.u != 50).sum(), (samples.v != 0).sum()) == (200, 200)
    assert len(samples.rows_with_past(2)) > 3800
    np.testing.assert_allclose(fit_predictor(samples).dynamics.step, np.hstack([A, B]), atol=0.03)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"period": 10.6}, "period"),
        ({"states": ["Temp", "Flow"]}, "states: the names differ"),
        ({"leader": ["Pump"], "plc": ["Valve"]}, "leader: the names differ"),
        ({"version": 2}, "version"),
        ({"format": None}, "not a warm start"),
        ({"runs": [[[1, 2, 3, 4], [1, 2]]]}, "4 numbers"),
        ({"runs": []}, "runs"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, change, cause):
    path = saved(tmp_path, simulate())
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=rf"warm\.json: .*{cause}"):
        load_warm_start(path, NAMES, 10.0)


def test_an_unwritable_place_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        save_warm_start(tmp_path / "absent" / "warm.json", NAMES, None, read(tmp_path, lines(simulate())).samples())

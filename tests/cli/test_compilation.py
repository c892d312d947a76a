import time

from stream_app.cli.compilation import LULL_SECONDS, Compilation


def test_each_spell_of_compiling_is_announced_once_however_long_it_lasts(monkeypatch):
    told, counts = [], []
    compilation = Compilation(told.append)
    for lulls in (0, 0.9, 1.8, 3, 3.1):
        monkeypatch.setattr(time, "monotonic", lambda now=lulls * LULL_SECONDS: now)
        compilation.on_start(None)
        counts.append(len(told))
    assert counts == [1, 1, 1, 2, 2]

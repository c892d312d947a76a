"""The Dockerfile's own lines, carried out in a folder that stands for the container's root."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.deploy import dockerfile
from tests.deploy.launching import Launched
from tests.running import ROOT

IS_ROOT = os.geteuid() == 0
LARGEST_MEGABYTES = 600

pytestmark = pytest.mark.timeout(1200)


class Image:
    """As root, it is served as the image's user. Anyone else stands in for that user, without the right to write."""

    def __init__(self, root):
        self.root = root
        self.user, self.group = map(int, dockerfile.final("USER").split(":"))
        (root / "tmp").mkdir()
        (root / "tmp").chmod(0o1777)
        self.base = self._base(re.fullmatch(r"python:(3\.\d+)-slim", dockerfile.final("FROM"))[1])

    def _base(self, version):
        """A copy of this machine's Python, which the image's user may be unable to reach where it is."""
        asking = [f"python{version}", "-c", "import sys; print(sys.base_prefix)"]
        prefix = subprocess.check_output(asking, env=os.environ | {"PYENV_VERSION": version}, text=True).strip()
        base = self.root / "base"
        if IS_ROOT and not all(folder.stat().st_mode & 0o001 for folder in Path(prefix).parents):
            prefix = shutil.copytree(prefix, self.root / "python", symlinks=True, ignore=shutil.ignore_patterns("test"))
        self.libraries = {"LD_LIBRARY_PATH": f"{prefix}/lib"}
        subprocess.run([f"{prefix}/bin/python{version}", "-m", "venv", base], check=True)
        return base

    def inside(self, text):
        if not IS_ROOT:
            text = text.replace(f"--owner {self.user} --group {self.group}", "")
        return re.sub(r"(?<![\w./\"])/(?=opt/|source\b|data\b|tmp/)", f"{self.root}/", text)

    def build(self):
        # The base image has no compiler.
        variables = os.environ | self.libraries | {"PATH": f"{self.base}/bin:/usr/bin:/bin", "CC": "false"}
        variables = {name: value for name, value in variables.items() if not name.startswith(("PYTHON", "NUMBA_"))}
        for stage in dockerfile.stages():
            folder = self.root
            for instruction, argument in stage:
                argument = self.inside(argument)
                if instruction == "FROM":
                    self._leave_stage()
                elif instruction == "WORKDIR":
                    folder = Path(argument)
                    folder.mkdir(exist_ok=True)
                elif instruction == "COPY":
                    self._copy(argument.split(), folder)
                elif instruction == "RUN":
                    subprocess.run(["sh", "-c", argument], cwd=folder, env=variables, umask=0o022, check=True)
                else:
                    assert instruction in ("ENV", "USER", "EXPOSE", "ENTRYPOINT", "CMD")
        shutil.rmtree(self.root / "earlier")
        subprocess.run(["chmod", "-R", "a-w", self.root / "opt"], check=True)

    def _leave_stage(self):
        (self.root / "earlier").mkdir(exist_ok=True)
        for name in ("opt", "source"):
            if (self.root / name).exists():
                (self.root / name).rename(self.root / "earlier" / name)

    def _copy(self, words, folder):
        *sources, target = words
        if sources[0] == "--from=build":
            [source] = sources[1:]
            shutil.copytree(self.root / "earlier" / Path(source).relative_to(self.root), target, symlinks=True)
            return
        for source in sources:
            assert source in dockerfile.context()
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, folder / target, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / source, folder / target)

    def launch(self, arguments=None, **variables):
        own = {name: self.inside(value) for name, value in dockerfile.environment().items()}
        own["PATH"] = own["PATH"].replace("$PATH", "/usr/bin:/bin")
        place = {"HOME": "/", "TMPDIR": str(self.root / "tmp"), "LOADSTREAM_HOST": "127.0.0.1"}
        identity = {"user": self.user, "group": self.group, "extra_groups": []} if IS_ROOT else {}
        variables = own | self.libraries | place | variables
        return Launched(
            dockerfile.command(arguments), variables, cwd=self.inside(dockerfile.final("WORKDIR")), **identity
        )


@pytest.fixture(scope="module")
def image():
    # Only its owner may enter pytest's own folder.
    with tempfile.TemporaryDirectory(prefix="loadstream-image-") as folder:
        Path(folder).chmod(0o755)
        built = Image(Path(folder))
        built.build()
        yield built


def test_the_install_is_small(image):
    files = [path for path in (image.root / "opt").rglob("*") if not path.is_symlink()]
    megabytes = sum(path.stat().st_size for path in files) / 1e6
    print(f"The install takes {megabytes:.0f} MB")
    assert megabytes < LARGEST_MEGABYTES


@pytest.mark.parametrize("mode", ["embedded", "kafka"])
def test_it_forecasts_without_root_and_without_compiling(image, mode, kafka, redis_url, prefix):
    assert image.user != 0
    # Only the embedded service is given a volume.
    (image.root / "data").chmod(0o755 if mode == "embedded" else 0o555)
    servers = {"LOADSTREAM_KAFKA": kafka, "LOADSTREAM_REDIS": redis_url} if mode == "kafka" else {}
    with image.launch(LOADSTREAM_PORT="0", LOADSTREAM_PREFIX=prefix, **servers) as worker:
        worker.await_ready()
        with image.launch(["simulate", "--once", "--speed", "1000", "--url", worker.url]) as feed:
            assert feed.wait() == 0
        worker.await_present("simulated-solar-feeder")
        models = worker.json("/meters/simulated-solar-feeder")["models"]
        assert [model["name"] for model in models if not model["ready"]] == []
        assert worker.stop() == 0
        assert "compil" not in worker.output.lower()
    assert not list((image.root / "tmp").rglob("*.kernel"))
    assert list((image.root / "opt").rglob("*.kernel"))

"""Kernels that come with the wheel: the right one is chosen, and a wrong one never."""

import platform

import pytest

from jointva.kernels.machine_code import cache, processors
from jointva.kernels.machine_code.emission import MachineCode
from jointva.kernels.machine_code.processors import Processor, all_levels, this_processor, usable_levels

on_x86 = pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="of x86-64's levels")
pytestmark = pytest.mark.skipif(not all_levels(), reason="no kernels are built for this processor")


@pytest.fixture
def built(tmp_path, monkeypatch):
    """The folder of built kernels."""
    monkeypatch.setattr(cache, "BUILT_FOLDER", tmp_path / "built")
    return cache.BUILT_FOLDER


def without_features(monkeypatch, *lacking):
    """Makes this processor seem to lack some features."""
    name, features = this_processor()
    kept = [feature for feature in features.split(",") if feature[1:] not in lacking]
    monkeypatch.setattr(processors, "this_processor", lambda: Processor(name, ",".join(kept)))


def test_a_built_kernel_runs_without_compiling_or_writing(package, built, capsys):
    package.kernel().kernel.build(0, all_levels(), built)
    kernel = package.kernel()
    assert kernel(3) == 6
    assert kernel.was_loaded
    assert not list(package.folder.rglob("__pycache__"))
    assert capsys.readouterr().err == ""


def test_each_level_that_this_processor_has_runs(package, built):
    for level in usable_levels():
        package.kernel().kernel.build(0, [level], built)
        kernel = package.kernel()
        assert kernel(3) == 6
        assert kernel.was_loaded
        next(built.iterdir()).unlink()


@on_x86
@pytest.mark.parametrize(
    ("lacking", "ruled_out"),
    [("avx512vl", {"x86-64-v4"}), ("fma", {"x86-64-v4", "x86-64-v3"}), ("popcnt", {"x86-64-v4", "x86-64-v3"})],
)
def test_a_level_is_not_used_if_one_of_its_features_is_lacking(package, built, monkeypatch, lacking, ruled_out):
    package.kernel().kernel.build(0, map(Processor, ruled_out), built)
    without_features(monkeypatch, lacking)
    assert usable_levels()[-1].name == "x86-64"
    kernel = package.kernel()
    assert kernel(3) == 6
    assert not kernel.was_loaded


def test_an_edited_source_is_compiled(package, built):
    package.kernel().kernel.build(0, all_levels(), built)
    package.write_kernel("3 * x")
    assert package.kernel()(3) == 9


def test_an_unknown_processor_or_another_system_compiles(package, built, monkeypatch):
    package.kernel().kernel.build(0, all_levels(), built)
    for owner, name, value in [(platform, "machine", lambda: "riscv64"), (cache, "SYSTEM", "another")]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            kernel = package.kernel()
            assert kernel(3) == 6
            assert not kernel.was_loaded


def test_a_damaged_file_gives_way_to_the_next_level_or_the_compiler(package, built):
    package.kernel().kernel.build(0, usable_levels(), built)
    for level in usable_levels():
        (path,) = built.glob(f"kernel.{level.name}.*")
        path.write_bytes(path.read_bytes()[:-1])
        kernel = package.kernel()
        assert kernel(3) == 6
        assert kernel.was_loaded == (level != usable_levels()[-1])


def test_a_kernel_that_calls_what_this_process_lacks_is_compiled_again(package, built):
    files = cache.KernelCache(package.kernel().kernel.function, calls_numba=False)
    files.write(built, 0, usable_levels()[0], MachineCode(b"never loaded", ["no_such_function"]))
    assert package.kernel()(3) == 6

"""Where Hydra finds configs: the user's folder first, then the bundled one."""

from __future__ import annotations

import hashlib
import os
import re
import secrets
import time
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from torchrcc.app.settings import Settings
from torchrcc.app.typed_values import GROUPS, read_config
from torchrcc.errors import InputError

BUNDLED_MAIN = "config"
# Marks a user's main file, which is laid over the bundled one even when the two share a name.
USER_MAIN = "main_file_"
_SUFFIXES = (".yaml", ".yml", ".YAML", ".YML")
_NUMBERED_GPU = re.compile(r"device/(cuda:[0-9]+)(\.yaml)?")


class ConfigFolder(FileConfigSource):
    """A folder of `.yaml` or `.yml` files in any common encoding. It also answers to `device=cuda:N`."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None or bool(_NUMBERED_GPU.fullmatch(config_path))

    def load_config(self, config_path: str) -> ConfigResult:
        if file := self._file(config_path):
            text, content = read_config(file)
        else:
            device = config_path.removeprefix("device/").removesuffix(".yaml")
            text, content = "# @package _global_", {"device": device}
        if config_path.startswith(USER_MAIN):
            if not text.strip():  # else a failed export would quietly solve the default problem
                raise InputError(f"{file} is empty.")
            content = _laid_over_bundled(content)
        header = self._get_header_dict(text)
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(content), header)

    def _file(self, config_path: str) -> Path | None:
        if config_path == BUNDLED_MAIN and self.provider != "main":
            return None
        return find_config(Path(self.path), config_path.removeprefix(USER_MAIN))


def find_config(folder: Path, name: str) -> Path | None:
    names = [name] if name.endswith(_SUFFIXES) else [name + suffix for suffix in _SUFFIXES]
    found = [folder / name for name in names if (folder / name).is_file()]
    if others := [file for file in found if not file.samefile(found[0])]:  # a file system may ignore case
        raise InputError(f"Both {found[0]} and {others[0]} exist; keep one.")
    return found[0] if found else None


def _laid_over_bundled(content: dict[str, Any]) -> dict[str, Any]:
    """Choosing a group's option, in the defaults list or as `device: cpu`, replaces the bundled choice."""
    included, chosen = [BUNDLED_MAIN], {}
    for entry in content.pop("defaults", None) or []:
        group = str(next(iter(entry), "")).removeprefix("override ") if isinstance(entry, dict) else ""
        if group in GROUPS or group.startswith("hydra/"):
            chosen[group] = next(iter(entry.values()))
        elif entry != BUNDLED_MAIN:
            included.append(entry)
    chosen |= {group: content.pop(group) for group in GROUPS if isinstance(content.get(group), str)}
    if isinstance(content.get("problem"), dict) and "_target_" in content["problem"]:
        chosen.setdefault("problem", None)
    included += [] if "_self_" in included else ["_self_"]
    return {"defaults": included + [{f"override {group}": name} for group, name in chosen.items()], **content}


def make_hydra(folder: str | None, name: str | None, arguments: Sequence[str]) -> tuple[Hydra, str]:
    """Hydra for the given --config-dir and --config-name, and the name of the config to start from."""
    version.setbase("1.3")
    bundled = Path(str(resources.files("torchrcc.configs")))
    search_path = create_config_search_path(f"folder://{bundled}")
    SourcesRegistry.instance().register(ConfigFolder)
    ConfigStore.instance().store("settings", Settings)
    main = BUNDLED_MAIN
    if name and not folder:
        folder, name = os.path.split(os.path.abspath(name))
    if folder and not os.path.isdir(folder):
        raise InputError(f"The config directory {folder} does not exist.")
    if folder and not bundled.samefile(folder):
        search_path.prepend("user", f"folder://{os.path.abspath(folder)}", SearchPathQuery(provider="main"))
        if find_config(Path(folder), name or BUNDLED_MAIN):
            main = USER_MAIN + (name or BUNDLED_MAIN)
        elif name:
            raise InputError(f"There is no config named {name!r} in {folder}.")
    GlobalHydra.instance().clear()
    directory = run_name(arguments)
    OmegaConf.register_new_resolver("torchrcc_run_name", lambda: directory, use_cache=True, replace=True)
    return Hydra.create_main_hydra2("torchrcc", search_path), main


def run_name(arguments: Sequence[str]) -> str:
    """A restarted job comes back to the same directory, and so to its checkpoint."""
    command = hashlib.sha256(os.fsencode("\0".join(arguments))).hexdigest()[:8]
    if job := os.environ.get("SLURM_JOB_ID"):
        return f"slurm-{job}-{command}"
    if (job := os.environ.get("TORCHELASTIC_RUN_ID", "none")) != "none":
        return f"torchrun-{re.sub(r'[^A-Za-z0-9_-]', '_', job)}-{command}"
    return f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(2)}"

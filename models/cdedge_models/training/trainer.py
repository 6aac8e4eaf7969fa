"""The training loop."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cdedge.errors import CdedgeError, OptionError, OutputError
from cdedge.inference.tiling import Tiling
from cdedge_models.registry import get_spec
from cdedge_models.training import machine
from cdedge_models.training.augment import make_crop
from cdedge_models.training.checkpoint import load_checkpoint, save_checkpoint
from cdedge_models.training.data import load_examples, split_pairs
from cdedge_models.training.optimise import WeightAverage, learning_rate, make_optimiser
from cdedge_models.training.sampler import CropSampler
from cdedge_models.training.settings import Settings
from cdedge_models.training.start import load_start
from cdedge_models.training.validation import Validator, to_tensor
from cdedge_models.weights_file import save_weights

_CHECKPOINT_SECONDS = 60
_TEACHER_SHARE = 0.5


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    validated_step: int = 0
    grown: float = 0.0
    best_f1: float = -1.0
    best_threshold: float = 0.5


class Trainer:
    """Writes best.safetensors, checkpoint.pt and train.log into the output folder."""

    def __init__(self, settings: Settings, say: Callable[[str], None], *, resume: bool, overwrite: bool) -> None:
        self.settings, self._say = settings, say
        self.spec = get_spec(settings.model)
        self.best_path = settings.output / "best.safetensors"
        self._checkpoint_path = settings.output / "checkpoint.pt"
        resume = self._check_start(resume, overwrite)

        self.device = machine.prepare(settings.device, settings.threads)
        torch.manual_seed(settings.seed)
        self._start = load_start(settings)
        self._load_data()

        self.network = self._placed(self._start.network).train()
        self._teacher = self._start.teacher and self._placed(self._start.teacher)
        self.progress = Progress()
        self._grow()
        self._average = WeightAverage(self.network)
        if settings.grow:
            self._average.network.grow(1)  # waiting blocks are identities, so it can always run whole
        self._optimiser = make_optimiser(self.network, settings.recipe)
        self._scaler = torch.amp.GradScaler(self.device.type, enabled=self.device.type == "cuda")
        self._stateful: dict[str, Any] = {
            "network": self.network,
            "average": self._average.network,
            "optimiser": self._optimiser,
        }
        if resume:
            self._restore()
        else:
            self._save()

    def _placed(self, network: Any) -> Any:
        return network.to(self.device, memory_format=torch.channels_last)

    def _check_start(self, resume: bool, overwrite: bool) -> bool:
        """Refuse a bad crop or a used folder. Returns whether there is a checkpoint to resume."""
        crop, multiple, largest = self.settings.recipe.crop, self.spec.size_multiple, self.spec.tile_size
        if crop % multiple or crop > (largest or crop):
            limit = f", at most {largest}" if largest else ""
            raise OptionError(f"--crop for {self.spec.name} must be a multiple of {multiple}{limit}, not {crop}")
        if self.settings.init and Path(self.settings.init).resolve() == self.best_path.resolve():
            raise OptionError(f"--init {self.best_path} would be replaced by this run: choose another -o")
        if resume and self._checkpoint_path.exists():
            return True
        if not overwrite and (self.best_path.exists() or self._checkpoint_path.exists()):
            raise OutputError(f"{self.settings.output} holds a run: pass --resume or --overwrite, or choose another -o")
        return False

    def _load_data(self) -> None:
        settings = self.settings
        notes: list[str] = []
        train, val = split_pairs(settings, notes.append)
        settings.output.mkdir(parents=True, exist_ok=True)
        examples, self._resolution = load_examples(train, self._start.resolution, settings.output)
        self._sampler = CropSampler(examples, settings.recipe.crop, settings.change_bias, settings.mining)
        tiling = Tiling.for_model(self.spec.manifest())
        self.validator = Validator(load_examples(val, self._resolution, settings.output)[0], tiling, settings.val_tiles)
        for note in (settings.command, *notes):
            self._log(note)
        self._log(
            f"{len(train)} training and {len(val)} validation pairs at {self._resolution:g} m, on {self.device}; "
            f"marking every pixel as changed scores F1 {self.validator.all_changed_f1:.4f}"
        )
        self._identity = {
            "model": settings.model,
            "resolution": self._resolution,
            "optimiser": settings.recipe.optimiser,
            "crop": settings.recipe.crop,
            "the use of --grow": bool(settings.grow),
            "the number of training cells": len(self._sampler.cells),
            "the validation set's mark": round(self.validator.all_changed_f1, 9),
        }

    def _log(self, message: str) -> None:
        self._say(message)
        with (self.settings.output / "train.log").open("a", encoding="utf-8") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}\n")

    def _save(self) -> None:
        state = {name: part.state_dict() for name, part in self._stateful.items()}
        state |= {"progress": asdict(self.progress), "errors": torch.from_numpy(self._sampler.errors)}
        save_checkpoint(self._checkpoint_path, self._identity, state | {"scaler": self._scaler.state_dict()})

    def _restore(self) -> None:
        state = load_checkpoint(self._checkpoint_path, self._identity)
        for name, part in self._stateful.items():
            part.load_state_dict(state[name])
        if state["scaler"]:  # empty from a run on the CPU
            self._scaler.load_state_dict(state["scaler"])
        self.progress = Progress(**state["progress"])
        self._sampler.errors = state["errors"].numpy()
        self._log(f"resuming from step {self.progress.step}")

    @property
    def epochs(self) -> float:
        return self.progress.step * self.settings.recipe.batch / self._sampler.crops_an_epoch

    @property
    def spent(self) -> float:
        """The fraction of the budget."""
        budget = self.settings.budget
        if budget.minutes:
            return self.progress.seconds / 60 / budget.minutes
        if budget.steps:
            return self.progress.step / budget.steps
        return self.epochs / (budget.epochs or self.settings.recipe.epochs)

    def run(self, on_progress: Callable[[float, float], None]) -> None:
        losses = []
        saved_at = clock = time.monotonic()
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            while self.spent < 1:
                period = int(self.spent * self.settings.validations)
                losses.append(self._step(pool))
                now = time.monotonic()
                self.progress.seconds += now - clock
                clock = now
                on_progress(self.spent, 1)
                is_due = self.spent < 1 and int(self.spent * self.settings.validations) > period
                if is_due:
                    self._validate()
                if is_due or now - saved_at > _CHECKPOINT_SECONDS:
                    self._log(f"step {self.progress.step}, epoch {self.epochs:.1f}, loss {np.mean(losses):.4f}")
                    self._save()
                    losses, saved_at = [], now
        if self.progress.validated_step != self.progress.step:
            self._average.update(self.network, self.progress.step, force=True)
            self._validate()
            self._save()

    def _grow(self) -> None:
        """Blocks join one by one, in the last quarter of the growing time. None ever leaves, whatever the budget."""
        if self.settings.grow:
            self.progress.grown = min(1.0, max(self.progress.grown, 4 * self.spent / self.settings.grow - 3))
            self.network.grow(self.progress.grown)

    def _batch(self, pool: ThreadPoolExecutor) -> tuple[np.ndarray, torch.Tensor, torch.Tensor, torch.Tensor]:
        """Seeded by the step, so that a resumed run sees what an unbroken one would."""
        settings = self.settings
        rng = np.random.default_rng([settings.seed, self.progress.step])
        torch.manual_seed(int(rng.integers(2**62)))
        cells = self._sampler.draw(settings.recipe.batch, rng)

        def crop(cell: int, own_rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            return make_crop(*self._sampler.cells[cell], settings.recipe.crop, settings.swap_dates, own_rng)

        own_rngs = [np.random.default_rng(seed) for seed in rng.integers(2**62, size=len(cells))]
        pre, post, label = (np.stack(arrays) for arrays in zip(*pool.map(crop, cells, own_rngs), strict=True))
        target = torch.from_numpy(label).to(self.device).contiguous() / 255
        return cells, to_tensor(pre, self.device), to_tensor(post, self.device), target

    def _step(self, pool: ThreadPoolExecutor) -> float:
        self._grow()
        cells, pre, post, label = self._batch(pool)
        recipe, target = self.settings.recipe, label
        with torch.autocast(self.device.type, enabled=self._scaler.is_enabled()):
            if self._teacher:
                with torch.no_grad():
                    taught = self._teacher.probability(self._teacher(pre, post)[0])
                target = label.lerp(taught.float(), _TEACHER_SHARE)
            heads = self.network(pre, post)
        heads = [head.float() for head in heads]
        loss = self.network.loss(heads, target)
        if not math.isfinite(loss.item()):
            raise CdedgeError(f"training diverged at step {self.progress.step}: --resume with a lower --lr or --clip 1")

        self._optimiser.zero_grad()
        self._scaler.scale(loss).backward()
        if recipe.clip:
            self._scaler.unscale_(self._optimiser)
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), recipe.clip, foreach=True)
        for group in self._optimiser.param_groups:
            group["lr"] = learning_rate(recipe, self.spent)
        self._scaler.step(self._optimiser)
        self._scaler.update()

        self.progress.step += 1
        self._average.update(self.network, self.progress.step)
        wrong = (self.network.probability(heads[0].detach()) - label).abs() > 0.75
        self._sampler.record(cells, wrong.float().mean((1, 2)).cpu().numpy())
        return loss.item()

    def _validate(self) -> None:
        progress = self.progress
        result = self.validator.score(self._average.network, self.device)
        is_best = result.confusion.f1 > progress.best_f1
        progress.validated_step = progress.step
        self._log(
            f"step {progress.step}, {progress.seconds / 60:.1f} min: validation F1 {result.confusion.f1:.4f} "
            f"at threshold {result.threshold:.2f}{' (best)' if is_best else ''}"
        )
        if is_best:
            progress.best_f1, progress.best_threshold = result.confusion.f1, result.threshold
            manifest = self.spec.manifest(
                resolution=self._resolution,
                threshold=result.threshold,
                training_data=self._start.training_data,
                terms=self._start.terms,
                accuracy={"val": {key: round(value, 4) for key, value in result.confusion.scores().items()}},
                training={"command": self.settings.command, "steps": progress.step, "epochs": round(self.epochs, 1)},
            )
            save_weights(self._average.network, manifest, self.best_path)

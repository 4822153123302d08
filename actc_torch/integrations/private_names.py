"""Every part of a framework that the adapters use, and that the framework does not promise to keep.

If a release renamed one, an override would no longer be called, and the agents could drift apart
unnoticed. So each adapter checks its framework when it is imported. pyproject.toml admits only the
minor releases that were tried.
"""

import inspect
import pkgutil
from types import ModuleType
from typing import Any

from .._utils.extras import MissingExtraError, require

#: For each package, the names by the module, or "module:class", that has them.
PRIVATE_NAMES = {
    "torch": {
        # Replacing the default group, and meeting at its store.
        "distributed.distributed_c10d": "_get_default_group _get_default_store _update_default_pg",
        "distributed.distributed_c10d:_world": (
            "pg_map pg_names pg_group_ranks pg_backend_config pg_to_tag"
        ),
        "amp:GradScaler": "_per_optimizer_states",  # whether it has unscaled yet
        "optim.lr_scheduler:SequentialLR": "_milestones _schedulers",  # comparing hosts' schedules
        "optim.lr_scheduler:ChainedScheduler": "_schedulers",
        "utils.data:DataLoader": "_iterator",  # a copy needs workers of its own
    },
    "accelerate": {
        "accelerator:Accelerator": (
            "_dataloaders _models _optimizers _schedulers _is_accelerate_prepared "
            "_save_model_state_pre_hook"
        ),
        # Our loader and our batch sampler are copies of these, with some fields replaced.
        "data_loader:DataLoaderShard": "base_dataloader device skip_batches _non_blocking",
        "data_loader:BatchSamplerShard": "batch_sampler",
    },
    "transformers": {
        "trainer:Trainer": (
            # A step that waits for no other host.
            "_clip_grad_norm _get_num_items_in_batch _track_num_input_tokens "
            "_maybe_log_save_evaluate "
            # The training loader, and a host that returns.
            "_inner_training_loop _init_training_state _run_epoch _determine_best_metric "
            "_globalstep_last_logged _initial_global_step "
            # Checkpoints, and the final model.
            "_finalize_training _get_output_dir _load_best_model _load_optimizer_and_scheduler "
            "_save_checkpoint"
        ),
        "trainer": "nested_gather dist",  # for the logged loss, and a checkpoint's barrier
        "training_args:TrainingArguments": "should_save",
        "modeling_utils:PreTrainedModel": "should_save_on_this_rank",
    },
    # It is optional, so only a test checks these.
    "trl": {
        "trainer.grpo_trainer": "gather gather_object",
        "trainer.rloo_trainer": "gather gather_object",
        "trainer.grpo_trainer:GRPOTrainer": (
            "_buffered_inputs _generate_and_score_completions _logs _step"
        ),
    },
    "lightning.pytorch": {
        # Setting up, also on Apple's GPUs.
        "trainer.connectors.accelerator_connector": "ParallelStrategy",
        "trainer.connectors.accelerator_connector:_AcceleratorConnector": (
            "_check_config_and_set_final_flags"
        ),
        "strategies.ddp": "_sync_module_states",
        "strategies.ddp:DDPStrategy": "_ddp_kwargs",
        "overrides.distributed:_DatasetSamplerWrapper": "_sampler",
        "plugins.precision.amp": "_optimizer_handles_unscaling",
        # A step that waits for no other host, and a host that returns.
        "trainer:Trainer": "_checkpoint_connector _signal_connector",
        "trainer.connectors.signal_connector:_SignalConnector": (
            "_sigterm_notifier_fn received_sigterm"
        ),
        "trainer.connectors.logger_connector.result": "_Sync",  # the caller of a logged reduction
        "loops:_FitLoop": (
            "_data_fetcher epoch_loop epoch_progress on_run_end "
            "_can_stop_early min_epochs on_advance_end reset_restart_stage restarting run "
            "setup_data"
        ),
        "loops:_TrainingEpochLoop": (
            "_batches_that_stepped _broadcast_sigterm_tensor _get_monitor_value advance "
            "automatic_optimization batch_progress manual_optimization val_loop "
            "_should_check_val_fx min_steps on_advance_end reset_restart_stage "
            "update_lr_schedulers "
            "_last_val_time _val_check_time_interval"  # which it reads from the trainer
        ),
        "loops:_AutomaticOptimization": "optim_progress",
        "loops:_ManualOptimization": "optim_step_progress",
        "loops:_EvaluationLoop": "_combined_loader run",
        "loops.fetchers:_DataFetcher": "done fetched length",
        # Checkpoints on hosts that share no disk.
        "trainer.connectors.checkpoint_connector:_CheckpointConnector": "resume_start",
        "callbacks:ModelCheckpoint": "_every_n_train_steps _link_checkpoint _train_time_interval",
    },
}


def load_framework(package: str, extra: str, listed_as: str = "") -> ModuleType:
    """Import the package. Refuse it if it, or torch, lacks a name that its adapter needs."""
    module = require(package, extra)
    for each, names in [("torch", "torch"), (package, listed_as or package)]:
        missing = [
            f"{each}.{owner.replace(':', '.')}.{name}"
            for owner, listed in PRIVATE_NAMES[names].items()
            for name in listed.split()
            if not _exists(f"{each}.{owner}", name)
        ]
        if missing:
            top = each.partition(".")[0]
            raise MissingExtraError(
                f"ACTC cannot run under {top} {require(top, extra).__version__}, which lacks "
                f"{', '.join(missing)}. To get a version that fits, run: "
                f'pip install "actc-torch[{extra}]"'
            )
    return module


def _exists(owner: str, name: str) -> bool:
    try:
        return has_member(pkgutil.resolve_name(owner), name)
    except (ImportError, AttributeError):
        return False


def has_member(owner: Any, name: str) -> bool:
    """A class does not show its instances' attributes, but the code of its methods names them."""
    members = (each for kind in getattr(owner, "__mro__", ()) for each in vars(kind).values())
    methods = (inspect.unwrap(each) for each in members if inspect.isfunction(each))
    return hasattr(owner, name) or any(
        name in each.__code__.co_names for each in methods if inspect.isfunction(each)
    )

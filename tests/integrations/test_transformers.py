"""`ACTCTrainer`: what it evaluates, saves and loads, also with LoRA."""

import sys

import pytest

from tests.harness import attempt, flat, spread
from tests.integrations.runs import launch, of


def run_cases(rank, folder):
    import peft
    import transformers

    from actc_torch.integrations import ACTCTrainer
    from tests.integrations import jobs

    jobs.set_up()
    sys.modules["bitsandbytes"] = None  # PEFT would take seconds to import it

    def saved_and_evaluated():
        job = jobs.Job(folder / "mean", saves=True, actc={"local_steps": 3})
        logs = jobs.under_trainer(job).logs
        saved = transformers.GPT2LMHeadModel.from_pretrained(job.folder / "checkpoint-4")
        evaluated = next(entry["eval_loss"] for entry in logs if "eval_loss" in entry)
        return jobs.validation_loss(saved, job), evaluated

    def lora(resumes):
        config = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
        model = peft.get_peft_model(jobs.gpt2(rank), config)  # only rank 0 has the right base
        job = jobs.Job(folder / "lora", saves=not resumes, resumes=resumes)
        done = jobs.under_trainer(job, model, label_names=["labels"])
        own_file = job.folder / "checkpoint-4" / f"agent-{rank}.actc"
        return done, own_file.stat().st_size / (4 * len(flat(model)))

    def best():
        job = jobs.Job(folder / "best", saves=True)
        more = {"metric_for_best_model": "loss", "greater_is_better": True, "save_total_limit": 1}
        done = jobs.under_trainer(job, load_best_model_at_end=True, **more)
        return done.loss, [entry["eval_loss"] for entry in done.logs if "eval_loss" in entry]

    class Mixed(ACTCTrainer, transformers.Seq2SeqTrainer):
        def __init__(self, model, arguments, *rest):
            arguments.generation_config = arguments.generation_max_length = None
            arguments.generation_num_beams, arguments.predict_with_generate = None, False
            super().__init__(model, arguments, *rest)

    free = {"optim": "schedule_free_adamw", "lr_scheduler_type": "constant"}
    return {
        "saved": attempt(saved_and_evaluated),
        "LoRA": [attempt(lora, resumes) for resumes in (False, True)],
        "best": attempt(best),
        "plain": attempt(jobs.under_trainer, jobs.Job(folder)),
        "mixed": attempt(jobs.under_trainer, jobs.Job(folder, actc=None), kind=Mixed),
        "schedule-free": attempt(jobs.under_trainer, jobs.Job(folder), **free),
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 2, tmp_path_factory.mktemp("cases"))


def test_the_trainer_evaluates_and_saves_one_average(results):
    for saved, evaluated in of(results, "saved"):
        assert saved == pytest.approx(evaluated, rel=1e-6)


def test_lora_starts_from_rank_0s_base_and_keeps_only_the_adapter(results):
    runs = [[run.quiet_value for run in agent["LoRA"]] for agent in results]
    assert spread(done.weights for agent in runs for done, _ in agent) == 0
    assert all(share < 0.25 for agent in runs for _, share in agent)


def test_the_best_model_is_loaded_at_the_end(results):
    for loss, (first, last) in of(results, "best"):
        assert first > last and loss == pytest.approx(first, rel=1e-6)


@pytest.mark.parametrize("case", ["mixed", "schedule-free"])
def test_the_trainer_ends_with_the_model_that_it_last_evaluated(results, case):
    for done in of(results, case):
        evaluated = [entry["eval_loss"] for entry in done.logs if "eval_loss" in entry]
        assert done.loss == pytest.approx(evaluated[-1], rel=1e-4) and done.loss < 5


def test_the_trainers_log_has_our_statistics(results):
    entry = next(entry for entry in of(results, "plain")[0].logs if "loss" in entry)
    assert 8 < entry["actc/compression_ratio"] < 16 and entry["actc/bytes_sent"] > 0

"""Code written for `torch.optim.LBFGS` needs only the new class name."""

import pytest
import torch
from springs import F64, Chain, converge

from torch_psqn import PSQN

LBFGS_DEFAULTS = torch.optim.LBFGS([torch.ones(1)]).defaults


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("args", "kwargs"),
    [
        ((), LBFGS_DEFAULTS),
        ((), {"lr": torch.tensor(0.1), "line_search_fn": "strong_wolfe", "max_eval": 1}),
        ((), {"tolerance_grad": 0, "tolerance_change": 0, "history_size": 7}),
        ((), {"tolerance_grad": -1, "tolerance_change": -1}),
        ((0.5, 30, None, 1e-9, 1e-12, 50, "strong_wolfe"), {}),
    ],
)
def test_its_arguments_are_taken(args, kwargs):
    chain = Chain()
    converge(PSQN([chain.u], *args, **kwargs), chain.closure)
    chain.assert_solved()


@pytest.mark.parametrize("name", ["tolerance_grad", "tolerance_change"])
def test_a_loose_tolerance_stops_sooner(name):
    def result(**options):
        chain = Chain()
        converge(optimizer := chain.optimizer("pbfgs", **options), chain.closure)
        return optimizer.result

    loose = result(**{name: 1e-2})
    assert name in loose.message
    assert loose.nit < result().nit


def test_history_size_is_the_memory():
    def end(**options):
        chain = Chain()
        chain.optimizer("lbfgs-tr", max_iter=8, **options).step(chain.closure)
        return chain.u.tolist()

    assert end(history_size=2) == end(memory=2) != end()


def test_max_eval_holds_for_each_step_and_the_counters_are_where_lbfgs_has_them():
    chain = Chain()
    optimizer = chain.optimizer("pbfgs", max_eval=3)
    for step in (1, 2):
        optimizer.step(chain.closure)
        assert optimizer.state[chain.u] == {"n_iter": optimizer.result.nit, "func_evals": 3 * step}


def test_step_hooks_run_once_around_a_step():
    chain, seen = Chain(), []
    optimizer = chain.optimizer()
    optimizer.register_step_pre_hook(lambda *_: seen.append(chain.u.tolist()))
    optimizer.register_step_post_hook(lambda *_: seen.append(chain.u.tolist()))
    optimizer.step(closure=chain.closure)
    assert seen == [[0] * 12, chain.u.tolist()]
    chain.assert_solved()


@pytest.mark.filterwarnings("error")
def test_a_scheduler_runs_and_changes_nothing():
    def end(is_scheduled):
        chain = Chain()
        optimizer = chain.optimizer("pbfgs", max_iter=2)
        scheduler = is_scheduled and torch.optim.lr_scheduler.StepLR(optimizer, 1)
        for _ in range(3):
            optimizer.step(chain.closure)
            if scheduler:
                scheduler.step()
        return chain.u.tolist(), optimizer.param_groups[0]["lr"]

    assert end(True) == (end(False)[0], pytest.approx(1e-3))


@pytest.mark.filterwarnings("ignore", "error::torch_psqn.StructureWarning")
@pytest.mark.parametrize("clip", [None, 0.01])
def test_lightning_trains_and_resumes(tmp_path, clip):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.chain, self.u = Chain(), torch.nn.Parameter(torch.zeros(12, dtype=F64))

        def training_step(self, load, _):
            self.chain.load = load
            loss = self.chain.energy(self.u)
            self.log("loss", loss, prog_bar=True)
            return loss

        def configure_optimizers(self):
            return PSQN(self.parameters(), "pbfgs", max_iter=2)

    def fit(epochs, checkpoint=None):
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            gradient_clip_val=clip,
            default_root_dir=tmp_path,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        loader = torch.utils.data.DataLoader([Chain().load], batch_size=None)
        trainer.fit(module := Module(), loader, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module

    fit(2)
    assert torch.equal(fit(4, tmp_path / "2.ckpt").u, fit(4).u)
    module = fit(15, tmp_path / "4.ckpt")
    module.chain.u = module.u
    module.chain.assert_solved()

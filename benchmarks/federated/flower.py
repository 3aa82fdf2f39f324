"""Flower's own FedAvg and FedYogi, and SCAFFOLD (Karimireddy and others, 2020) as a strategy for it.

A round takes the slow site `steps` steps. With `fills`, each quick site takes as many as fit in that time.
"""

import os
import time
from collections.abc import Callable
from typing import Any

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_LOG_LEVEL="ERROR")

import flwr
import numpy as np
import torch
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server.strategy import FedAvg, FedYogi
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.federated.problems import SLOWNESS, STEP, Note, Run, load, sleep_until


class Site(flwr.client.NumPyClient):
    def __init__(self, run: Run, site: int, note: Note) -> None:
        self._run, self._site, self._note, self._model = run, site, note, run.model(site)
        self._control = torch.zeros_like(parameters_to_vector(self._model.parameters()))

    def fit(self, parameters: Any, config: Any) -> Any:
        run, problem, params = self._run, load(self._run.problem), list(self._model.parameters())
        start, *mean_control = map(torch.tensor, parameters)
        seconds, x, began = run.step_seconds(self._site), start.clone(), time.monotonic()
        steps = run.setting["steps"] * (round(SLOWNESS * STEP / seconds) if run.setting["fills"] else 1)
        vector_to_parameters(x, params)  # They are now views of it.
        for step in range(steps):
            gradient = parameters_to_vector(torch.autograd.grad(problem.loss(self._model, self._site), params))
            x -= config["lr"] * (gradient + mean_control[0] - self._control if mean_control else gradient)
            sleep_until(began + (step + 1) * seconds)
        if mean_control:
            self._control = self._control - mean_control[0] + (start - x) / (steps * config["lr"])
        self._note(None)
        results = [x, *[self._control] * len(mean_control)]
        return [each.detach().numpy() for each in results], problem.rows[self._site], {"site": self._site}


class Scaffold(FedAvg):
    """It keeps each site's last control, which so still counts while the site is away."""

    def __init__(self, start: np.ndarray, rows: list[int], server_lr: float, **options: Any) -> None:
        super().__init__(initial_parameters=ndarrays_to_parameters([start, 0 * start]), **options)
        self._x, self._rows, self._server_lr, self._controls = start, rows, server_lr, np.zeros((len(rows), len(start)))

    def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
        ends = {result.metrics["site"]: parameters_to_ndarrays(result.parameters) for _, result in results}
        for site, (_, control) in ends.items():
            self._controls[site] = control
        mean = np.average([x for x, _ in ends.values()], 0, [self._rows[site] for site in ends])
        self._x = (self._x + self._server_lr * (mean - self._x)).astype(self._x.dtype)
        return ndarrays_to_parameters([self._x, np.average(self._controls, 0, self._rows).astype(self._x.dtype)]), {}


def _strategy_for(run: Run, **options: Any) -> Any:
    start, setting = parameters_to_vector(run.model().parameters()).detach().numpy(), run.setting
    if run.method == "SCAFFOLD":
        return Scaffold(start, load(run.problem).rows, setting["server_lr"], **options)
    options["initial_parameters"] = ndarrays_to_parameters([start])
    if run.method == "FedYogi":
        return FedYogi(eta=setting["server_lr"], beta_1=setting["momentum"], tau=setting["tau"], **options)
    return FedAvg(**options)


def serve(run: Run, address: str, clock: Callable[[], float], note: Note) -> None:
    """It waits for all sites at first. Later a round goes ahead without one that is away."""
    sites = len(load(run.problem).rows)

    def configure(_: int) -> dict[str, Any]:
        clients.wait_for(strategy.min_available_clients)
        strategy.min_fit_clients = strategy.min_available_clients = sites - 1
        return {"lr": max(1e-9, run.lr(clock()))}

    def record(number: int, parameters: Any, _: Any) -> None:
        if number:
            note(parameters[0])

    clients = flwr.server.SimpleClientManager()
    options = {"fraction_evaluate": 0.0, "evaluate_fn": record, "on_fit_config_fn": configure}
    strategy = _strategy_for(run, min_fit_clients=sites, min_available_clients=sites, **options)
    config = flwr.server.ServerConfig(num_rounds=10**6)
    flwr.server.start_server(server_address=address, config=config, strategy=strategy, client_manager=clients)


def take_part(run: Run, site: int, address: str, clock: Callable[[], float], note: Note) -> None:
    flwr.client.start_client(server_address=address, client=Site(run, site, note).to_client())

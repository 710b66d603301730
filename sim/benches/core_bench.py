"""The cocotb bench. It runs inside the simulator, on the job that verification.py leaves for it."""

import pickle
from pathlib import Path
from typing import Any

import cocotb
from cocotb.clock import Clock

from coanda.contract.formats import Inputs
from coanda.contract.parameters import Parameters

from ..loop import Stimulus
from ..rtl.stepper import Requests, response_bytes, unpack_response
from .mode_changes import Events
from .scoreboard import Scoreboard, programme
from .verification import JOB_FILE, RESULT_FILE, BenchJob


class CoreBench:
    def __init__(self, dut: Any, job: BenchJob) -> None:
        self._dut, self._requests = dut, Requests()
        self._size = response_bytes(job.parameters.hardware.drives_per_sample)
        self.scoreboard = Scoreboard(job.design, job.parameters)
        self.history: list[Inputs | Parameters] = []

    async def _exchange(self, request: bytes) -> None:
        self._dut.request.value = int.from_bytes(request, "little")
        await self._dut.done.value_change

    async def load(self, parameters: Parameters) -> None:
        self.history.append(parameters)
        self.scoreboard.load(parameters)
        for request in self._requests.load(parameters):
            await self._exchange(request)

    async def run(self, name: str, stimulus: Stimulus | Events, with_reference: bool) -> None:
        inputs: Inputs | Parameters | None = next(stimulus)
        while inputs is not None:
            if isinstance(inputs, Parameters):
                await self.load(inputs)
                inputs = next(stimulus)
                continue
            self.history.append(inputs)
            await self._exchange(self._requests.sample(inputs))
            raw = self._dut.response.value.to_unsigned().to_bytes(self._size, "little")
            outputs, timing = unpack_response(raw)
            self.scoreboard.check(name, inputs, outputs, timing, with_reference)
            try:
                inputs = stimulus.send(outputs)
            except StopIteration:
                inputs = None


@cocotb.test()
async def core_matches_its_models(dut: Any) -> None:
    job: BenchJob = pickle.loads(Path(JOB_FILE).read_bytes())
    Clock(dut.clk, 10, unit="ns", impl="gpi").start()
    bench = CoreBench(dut, job)
    for stage in programme(job.design, job.parameters, job.samples, bench.scoreboard):
        await bench.run(*stage)
    result = bench.scoreboard.result
    Path(RESULT_FILE).write_bytes(pickle.dumps((result, [] if result.passed else bench.history)))
    assert result.passed, result.failure

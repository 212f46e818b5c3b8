"""One HELICS value federate for each agent, on the ZeroMQ core and loopback."""

import multiprocessing
import time
from typing import Any

import helics as h

import work

LOOPBACK = "--local_interface=tcp://127.0.0.1"


def broker(size: int, ready: Any) -> None:
    handle = h.helicsCreateBroker("zmq", "", f"-f {size} {LOOPBACK}")
    ready.set()
    h.helicsBrokerWaitForDisconnect(handle, 600_000)


def agent(i: int, size: int, periods: int, results: Any) -> None:
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(
        info, f"--federates=1 --broker_address=tcp://127.0.0.1 {LOOPBACK}"
    )
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    federate = h.helicsCreateValueFederate(f"agent{i}", info)
    own = h.helicsFederateRegisterGlobalPublication(
        federate, f"x{i}", h.HELICS_DATA_TYPE_DOUBLE, ""
    )
    inputs = [
        h.helicsFederateRegisterSubscription(federate, f"x{j % size}", "") for j in (i - 1, i + 1)
    ]
    h.helicsFederateEnterExecutingMode(federate)
    x, decay, origin_s = work.first_state(i), work.decay(periods), time.monotonic()
    for k in range(periods):
        h.helicsPublicationPublishDouble(own, x)
        h.helicsFederateRequestTime(federate, k + 1.0)
        average = (x + sum(map(h.helicsInputGetDouble, inputs))) / 3
        x = average + decay * (x - average)
    results.put((i, x, origin_s, time.monotonic()))
    h.helicsFederateDisconnect(federate)
    h.helicsCloseLibrary()


def main() -> None:
    size, periods = work.arguments()
    fork = multiprocessing.get_context("fork")
    results, ready = fork.Queue(), fork.Event()
    fork.Process(target=broker, args=(size, ready), daemon=True).start()
    ready.wait(60)
    agents = [
        fork.Process(target=agent, args=(i, size, periods, results), daemon=True)
        for i in range(size)
    ]
    for process in agents:
        process.start()
    _, final, origins_s, ends_s = zip(
        *sorted(results.get(timeout=300) for _ in agents), strict=True
    )
    for process in agents:
        process.join(30)
    work.report(list(final), 0.0, max(ends_s) - max(origins_s))


if __name__ == "__main__":
    main()

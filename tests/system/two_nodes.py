"""A Ray cluster on loopback, in a process of its own. Its argument is the head's number of cores.

It prints its address and then obeys its input:

add [PYTHONPATH]    start a node with one core
kill                kill the newest node
"""

import contextlib
import os
import sys

from orchestrator.execution import ray_setup
from orchestrator.execution.ray_internals import without_dashboard

with ray_setup.scratch_folder() as scratch, contextlib.chdir(scratch):
    os.environ["RAY_TMPDIR"] = str(scratch)
    import ray
    from ray.cluster_utils import Cluster

    # Ray 2.10 attaches a driver to any node with the driver's address, even to the one that a test will kill.
    # So its further nodes get another loopback address. `make compat` runs it in a network of its own.
    elsewhere = {"node_ip_address": "127.0.0.2"} if ray.__version__.startswith("2.10.") else {}

    # A dead node is noticed within seconds, and not within a minute.
    quickly = {
        "health_check_initial_delay_ms": 0,
        "health_check_period_ms": 1000,
        "health_check_failure_threshold": 4,
    }
    with without_dashboard():
        cluster = Cluster(
            initialize_head=True,
            head_node_args=ray_setup.node_options(1)
            | {"num_cpus": int(sys.argv[1]), "_system_config": quickly},
        )
    nodes = []
    try:
        print(cluster.address, flush=True)
        own_path = os.environ.get("PYTHONPATH", "")
        for order, *path in map(str.split, sys.stdin):
            if order == "add":
                os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*path, own_path]))
                with without_dashboard():
                    nodes.append(cluster.add_node(**ray_setup.node_options(1) | elsewhere))
                if elsewhere:
                    # A driver takes its address from the session's folder, where each new node writes its own.
                    session = cluster.head_node.get_session_dir_path()
                    ray._private.services.write_node_ip_address(session, "127.0.0.1")
            else:
                cluster.remove_node(nodes.pop(), allow_graceful=False)
            print("done", flush=True)
    finally:
        cluster.shutdown()

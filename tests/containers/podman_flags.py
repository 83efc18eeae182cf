"""Prints, one to a line, what `podman run` needs to start the daemon as the DaemonSet does.

The arguments are the manifest, and a folder that stands in for its ConfigMap.
"""

import sys
from pathlib import Path

import yaml

manifest, config_map = sys.argv[1:]
objects = yaml.safe_load_all(Path(manifest).read_text())
pod = next(it for it in objects if it["kind"] == "DaemonSet")["spec"]["template"]["spec"]
daemon = next(it for it in pod["containers"] if it["name"] == "daemon")
security = daemon["securityContext"]

flags = [f"--cap-drop={name}" for name in security["capabilities"]["drop"]]
flags += [f"--cap-add={name}" for name in security["capabilities"]["add"]]
if pod.get("hostPID"):
    flags.append("--pid=host")
if security.get("privileged"):
    flags.append("--privileged")
if security.get("readOnlyRootFilesystem"):
    flags += ["--read-only", "--read-only-tmpfs=false"]
if not security["allowPrivilegeEscalation"]:
    flags.append("--security-opt=no-new-privileges")
if security["appArmorProfile"]["type"] == "Unconfined":
    flags.append("--security-opt=apparmor=unconfined")

volumes = {volume["name"]: volume for volume in pod["volumes"]}
for mount in daemon["volumeMounts"]:
    volume = volumes[mount["name"]]
    source = config_map if "configMap" in volume else volume["hostPath"]["path"]
    mode = "ro" if mount.get("readOnly") else "rw"
    flags.append(f"--volume={source}:{mount['mountPath']}:{mode}")

print(*flags, daemon["image"], *daemon.get("command", []), sep="\n")

# shellcheck shell=bash
# One Kubernetes node with its control plane, inside the namespaces of `inside`.

address=10.99.0.1

await() {
    for _ in {1..240}; do
        "$@" >/dev/null 2>&1 && return
        sleep 0.5
    done
    echo "never happened: $*" >&2
    return 1
}

# The arguments are a command, whose output goes to a log of its name.
serve() {
    "$@" >"$cluster/$1.log" 2>&1 &
}

start_control_plane() {
    local token
    token=$(openssl rand -hex 16)
    openssl genrsa -out "$cluster/accounts.key" 2048
    echo "$token,admin,1,system:masters" >"$cluster/tokens"
    serve etcd --data-dir "$cluster/etcd"
    serve kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir "$cluster" \
        --advertise-address $address --bind-address 127.0.0.1 --token-auth-file "$cluster/tokens" \
        --service-account-{key,signing-key}-file="$cluster/accounts.key" \
        --service-account-issuer cluster --service-cluster-ip-range 10.98.0.0/24 \
        --disable-admission-plugins ServiceAccount --kubelet-preferred-address-types InternalIP
    await test -s "$cluster/apiserver.crt"
    export KUBECONFIG=$cluster/kubeconfig KUBECACHEDIR=$cluster/cache
    {
        kubectl config set-cluster test --server https://127.0.0.1:6443 \
            --certificate-authority "$cluster/apiserver.crt"
        kubectl config set-credentials admin --token "$token"
        kubectl config set-context test --cluster test --user admin
        kubectl config use-context test
    } >/dev/null
    await kubectl get --raw /readyz
    serve kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
    serve kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
}

# The runtime that is called nvidia here is plain runc.
start_containerd() {
    mkdir "$cluster/cni"
    cat >"$cluster/cni/pods.conflist" <<SETTINGS
{ "cniVersion": "0.4.0", "name": "pods", "plugins": [
  { "type": "ptp", "ipam": { "type": "host-local", "subnet": "10.97.0.0/24" } } ] }
SETTINGS
    cat >"$cluster/containerd.toml" <<SETTINGS
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "gpuprio-test-base:1"
restrict_oom_score_adj = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "$cluster/cni" }
containerd.runtimes.runc.runtime_type = "io.containerd.runc.v2"
containerd.runtimes.nvidia.runtime_type = "io.containerd.runc.v2"
SETTINGS
    serve containerd --config "$cluster/containerd.toml"
    await ctr version
    local image
    for image in gpuprio-test-base:1 gpuprio:0.2.0; do
        # Without a name in the archive, containerd completes the short one as kubelet does.
        podman save "$image" >"$cluster/image.tar"
        python3 - "$cluster/image.tar" "$image" <<'RENAME'
import io, json, sys, tarfile
with tarfile.open(sys.argv[1], "a") as archive:
    with tarfile.open(sys.argv[1]) as old:
        manifest = json.load(old.extractfile("manifest.json"))
    manifest[0]["RepoTags"] = [sys.argv[2]]
    text = json.dumps(manifest).encode()
    entry = tarfile.TarInfo("manifest.json")
    entry.size = len(text)
    archive.addfile(entry, io.BytesIO(text))
RENAME
        ctr --namespace k8s.io images import "$cluster/image.tar" >/dev/null
    done
}

start_kubelet() {
    # kubelet changes these for the whole machine, unless they seem to have its values already.
    local setting
    for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
        kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
        echo "${setting#*=}" >"$cluster/${setting##*/}"
        mount --bind "$cluster/${setting##*/}" "/proc/sys/${setting%=*}"
    done
    cat >"$cluster/kubelet.yaml" <<SETTINGS
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: $address
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
failSwapOn: false
makeIPTablesUtilChains: false
syncFrequency: 5s
imageGCHighThresholdPercent: 100
evictionHard: { memory.available: 1Mi }
volumePluginDir: $cluster/plugins
SETTINGS
    serve kubelet --config "$cluster/kubelet.yaml" --kubeconfig "$KUBECONFIG" \
        --hostname-override robot --node-ip $address
    await kubectl wait node/robot --for=condition=Ready --timeout=1s
    kubectl create --filename - <<<'{ "apiVersion": "node.k8s.io/v1", "kind": "RuntimeClass",
        "metadata": { "name": "nvidia" }, "handler": "nvidia" }'
}

# start_cluster FOLDER
start_cluster() {
    cluster=$1
    mkdir "$cluster"
    mount --make-rshared /
    ip link add node type veth peer name unused
    ip address add $address/24 dev node
    ip link set node up
    start_control_plane
    start_containerd
    start_kubelet
}

# The argument is the tests' exit code. All processes end with the namespace.
stop_cluster() {
    (($1 != 0)) || return 0
    kubectl get --all-namespaces pods,events || true
    kubectl logs -n gpuprio daemonset/gpuprio --all-containers || true
    tail -n 15 "$cluster"/{kubelet,containerd}.log
}

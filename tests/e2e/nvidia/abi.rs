//! Our transcription of the module's interface, against tinygrad's bindings and client.

use crate::lab::*;
use gpuprio_ioctl_sys::number;
use gpuprio_ioctl_sys::nvidia::*;
use serde_json::{Value, json};
use std::mem::offset_of;
use std::process::Command;

/// NVIDIA's name for a struct and for each of its fields, with our size and offsets.
macro_rules! layouts {
    ($($ours:ty = $theirs:ident { $($field:ident = $name:ident),* })*) => {
        json!({ $(stringify!($theirs): {
            "SIZE": size_of::<$ours>(), $(stringify!($name): offset_of!($ours, $field)),*
        }),* })
    };
}

fn structs() -> Value {
    layouts! {
        VersionArgs = nv_ioctl_rm_api_version_t { command = cmd, reply = reply, version = versionString }
        PciAddress = nv_pci_info_t { domain = domain, bus = bus, slot = slot, function = function }
        Card = nv_ioctl_card_info_t { valid = valid, pci = pci_info, gpu_id = gpu_id, minor = minor_number }
        AllocArgs = NVOS21_PARAMETERS {
            client = hRoot, parent = hObjectParent, handle = hObjectNew, class = hClass,
            parameters = pAllocParms, size = paramsSize, status = status
        }
        FreeArgs = NVOS00_PARAMETERS { client = hRoot, parent = hObjectParent, handle = hObjectOld, status = status }
        ControlArgs = NVOS54_PARAMETERS {
            client = hClient, object = hObject, command = cmd, flags = flags, parameters = params,
            size = paramsSize, status = status
        }
        DeviceParameters = NV0080_ALLOC_PARAMETERS { instance = deviceId, sharing_client = hClientShare }
        SubdeviceParameters = NV2080_ALLOC_PARAMETERS { instance = subDeviceId }
        DisableChannels = NV2080_CTRL_FIFO_DISABLE_CHANNELS_PARAMS {
            disable = bDisable, count = numChannels, only_scheduling = bOnlyDisableScheduling,
            rewind = bRewindGpPut, event = pRunlistPreemptEvent, clients = hClientList, channels = hChannelList
        }
        RestartRunlist = NVA06F_CTRL_RESTART_RUNLIST_PARAMS { force = bForceRestart, bypass_wait = bBypassWait }
        HandleInfo = NV0000_CTRL_CLIENT_GET_HANDLE_INFO_PARAMS { object = hObject, index = index, result = data }
        ChildHandle = NV0000_CTRL_CMD_CLIENT_GET_CHILD_HANDLE_PARAMS { parent = hParent, internal_class = classId, child = hObject }
        GpuIdInfo = NV0000_CTRL_GPU_GET_ID_INFO_V2_PARAMS {
            gpu_id = gpuId, device_instance = deviceInstance, subdevice_instance = subDeviceInstance
        }
        ClassList = NV0080_CTRL_GPU_GET_CLASSLIST_PARAMS { count = numClasses, buffer = classList }
        GidInfo = NV2080_CTRL_GPU_GET_GID_INFO_PARAMS { index = index, flags = flags, length = length, uuid = data }
        Pids = NV2080_CTRL_GPU_GET_PIDS_PARAMS { kind = idType, class = id, count = pidTblCount, pids = pidTbl }
        SwitchModes = NV2080_CTRL_GR_GET_CTXSW_MODES_PARAMS { channel = hChannel, compute_mode = cilpPreemptMode }
    }
}

fn constants() -> Value {
    json!({
        "NV_ESC_CHECK_VERSION_STR": number(CHECK_VERSION),
        "NV_ESC_CARD_INFO": number(CARD_INFO),
        "NV_ESC_REGISTER_FD": number(REGISTER_FD),
        "NV_ESC_RM_ALLOC": number(ALLOC),
        "NV_ESC_RM_FREE": number(FREE),
        "NV_ESC_RM_CONTROL": number(CONTROL),
        "NV2080_CTRL_CMD_FIFO_DISABLE_CHANNELS": DisableChannels::COMMAND,
        "NVA06F_CTRL_CMD_RESTART_RUNLIST": RestartRunlist::COMMAND,
        "NV0000_CTRL_CMD_CLIENT_GET_HANDLE_INFO": HandleInfo::COMMAND,
        "NV0000_CTRL_CMD_CLIENT_GET_HANDLE_INFO_INDEX_PARENT": HandleInfo::PARENT,
        "NV0000_CTRL_CMD_CLIENT_GET_HANDLE_INFO_INDEX_CLASSID": HandleInfo::CLASS,
        "NV0000_CTRL_CMD_CLIENT_GET_CHILD_HANDLE": ChildHandle::COMMAND,
        "NV0000_CTRL_CMD_GPU_GET_ID_INFO_V2": GpuIdInfo::COMMAND,
        "NV0080_CTRL_CMD_GPU_GET_CLASSLIST": ClassList::COMMAND,
        "NV2080_CTRL_CMD_GPU_GET_GID_INFO": GidInfo::COMMAND,
        "NV2080_GPU_CMD_GPU_GET_GID_FLAGS_FORMAT_BINARY": GidInfo::BINARY,
        "NV2080_CTRL_CMD_GPU_GET_PIDS": Pids::COMMAND,
        "NV2080_CTRL_CMD_GR_GET_CTXSW_MODES": SwitchModes::COMMAND,
        "NVA06C_CTRL_CMD_GPFIFO_SCHEDULE": Schedule::COMMAND,
        "NV01_ROOT_CLIENT": class::CLIENT,
        "NV01_DEVICE_0": class::DEVICE,
        "NV20_SUBDEVICE_0": class::SUBDEVICE,
        "KEPLER_CHANNEL_GROUP_A": class::TSG,
        "MPS_COMPUTE": class::MPS,
        "NV_ERR_GPU_IS_LOST": status::GPU_LOST,
        "NV_ERR_INSUFFICIENT_PERMISSIONS": status::FORBIDDEN,
        "NV_ERR_INVALID_ARGUMENT": status::BAD_ARGUMENT,
        "NV_ERR_INVALID_CHANNEL": status::BAD_CHANNEL,
        "NV_ERR_INVALID_CLIENT": status::BAD_CLIENT,
        "NV_ERR_INVALID_OBJECT_HANDLE": status::BAD_HANDLE,
        "NV_ERR_INVALID_STATE": status::BAD_STATE,
        "NV_ERR_NO_MEMORY": status::NO_MEMORY,
        "NV_ERR_NOT_SUPPORTED": status::UNSUPPORTED,
        "NV_ERR_OBJECT_NOT_FOUND": status::NOT_FOUND,
        "NV_ERR_TIMEOUT": status::TIMEOUT,
    })
}

#[test]
fn every_struct_and_number_is_as_in_tinygrads_bindings_for_three_drivers() {
    let ours = json!({"structs": structs(), "constants": constants()});
    for bindings in ["nv_570", "nv_580", "nv_610"] {
        let mut python = Command::new(test_tool("python/bin/python"));
        python
            .arg(repository("tests/clients/tinygrad_layouts.py"))
            .args([bindings, &ours.to_string()]);
        assert_eq!(
            serde_json::from_str::<Value>(&succeed(&mut python)).unwrap(),
            ours,
            "{bindings}"
        );
    }
}

#[test]
fn the_channels_that_tinygrads_own_client_makes_are_disabled_and_enabled() {
    let lab = Lab::new("open", "");
    let mut python = lab.command(test_tool("python/bin/python"));
    let tinygrad = lab.enrol(python.arg(repository("tests/clients/tinygrad_rm_client.py")), false);
    let mut high = lab.puppet(70);
    high.obey("begin");
    await_that("both channels are disabled", || lab.disabled_channels(&tinygrad) == 2);
    high.obey("end");
    await_that("they are enabled", || lab.disabled_channels(&tinygrad) == 0);
}

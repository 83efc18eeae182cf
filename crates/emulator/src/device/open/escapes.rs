//! The ioctls. An error of the resource manager's is in `status`, and the ioctl succeeds.

use super::objects::Object;
use super::{Answer, Call, Module, Node, Status};
use bytemuck::{Pod, Zeroable, pod_read_unaligned, try_pod_read_unaligned};
use gpuprio_emulator_wire::gpus;
use gpuprio_ioctl_sys::nvidia::{
    self, AllocArgs, Card, ControlArgs, DeviceParameters, FreeArgs, VersionArgs, class, status,
};
use gpuprio_ioctl_sys::{magic, number};
use nix::errno::Errno;
use std::os::unix::fs::FileExt;

const VERSION_RECOGNISED: u32 = 1;

pub(super) fn gpu_id(card: usize) -> u32 {
    0x100 * (card as u32 + 1)
}

/// The display chip comes after the most GPUs that there can be.
pub(super) fn instance(card: usize) -> u32 {
    if card < gpus::MOST { gpus::instance(card) } else { card as u32 }
}

impl Call {
    /// Follows a pointer into the caller's memory.
    pub(super) fn read<T: Pod>(&self, address: u64) -> Status<T> {
        let mut bytes = vec![0; size_of::<T>()];
        let memory = self.caller.memory().map_err(|_| status::BAD_ADDRESS)?;
        memory.read_exact_at(&mut bytes, address).map_err(|_| status::BAD_ADDRESS)?;
        Ok(pod_read_unaligned(&bytes))
    }

    pub(super) fn write(&self, address: u64, bytes: &[u8]) -> Status {
        let memory = self.caller.memory().map_err(|_| status::BAD_ADDRESS)?;
        memory.write_all_at(bytes, address).map_err(|_| status::BAD_ADDRESS)
    }

    fn caller_has_open(&self, node: Node) -> bool {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.caller.0));
        let mut targets =
            descriptors.into_iter().flatten().flatten().flat_map(|it| it.path().read_link());
        targets.any(|target| target.ends_with(node.name()))
    }
}

fn word_for(result: Status) -> u32 {
    result.err().unwrap_or(status::OK)
}

impl Module {
    /// The card whose lock the call takes, if it takes one.
    pub(super) fn card_to_lock(&self, call: &Call) -> Option<usize> {
        let (client, object) = match call.request {
            nvidia::ALLOC => try_pod_read_unaligned(&call.input)
                .ok()
                .map(|it: AllocArgs| (it.client, it.parent))?,
            nvidia::FREE => try_pod_read_unaligned(&call.input)
                .ok()
                .map(|it: FreeArgs| (it.client, it.handle))?,
            nvidia::CONTROL => try_pod_read_unaligned(&call.input)
                .ok()
                .map(|it: ControlArgs| (it.client, it.object))?,
            _ => return None,
        };
        self.with_client(call, client, |client| client.object(object)).ok()?.card
    }

    pub(super) fn answer(&self, call: &Call) -> Answer {
        let input = &call.input;
        let is_card_info = magic(call.request) == nvidia::MAGIC
            && number(call.request) == number(nvidia::CARD_INFO);
        match (call.node, call.request) {
            (Node::Card(_), nvidia::REGISTER_FD) => Answer::editing(input, |_: &mut i32| Ok(())),
            (Node::Card(_), _) => Answer::plain(Err(Errno::EINVAL)),
            (_, nvidia::CHECK_VERSION) => Answer::editing(input, |args| self.check_version(args)),
            _ if is_card_info => self.list_cards(input.len() / size_of::<Card>()),
            (_, nvidia::ALLOC) => Answer::editing(input, |args: &mut AllocArgs| {
                args.status = word_for(self.allocate(call, args).map(|new| args.handle = new));
                Ok(())
            }),
            (_, nvidia::FREE) => Answer::editing(input, |args: &mut FreeArgs| {
                args.status = word_for(self.free(call, args));
                Ok(())
            }),
            (_, nvidia::CONTROL) => Answer::editing(input, |args: &mut ControlArgs| {
                args.status = word_for(self.control(call, args));
                Ok(())
            }),
            _ => Answer::plain(Err(Errno::EINVAL)),
        }
    }

    /// Its version with a zero at the end, in `room` bytes.
    pub(super) fn version_in(&self, room: usize) -> Vec<u8> {
        let mut bytes: Vec<_> = self.settings.version.bytes().take(room - 1).collect();
        bytes.resize(room, 0);
        bytes
    }

    fn check_version(&self, args: &mut VersionArgs) -> Result<(), Errno> {
        let own = self.version_in(args.version.len());
        let is_content = args.command == nvidia::VERSION_QUERY || own == args.version;
        args.reply = VERSION_RECOGNISED;
        args.version.copy_from_slice(&own);
        if is_content { Ok(()) } else { Err(Errno::EINVAL) }
    }

    fn list_cards(&self, room: usize) -> Answer {
        if room < self.cards() {
            return Answer::plain(Err(Errno::EINVAL));
        }
        let mut cards = vec![Card::zeroed(); room];
        for (index, card) in cards.iter_mut().enumerate().take(self.cards()) {
            card.valid = 1;
            card.pci.bus = gpus::bus(index);
            card.gpu_id = gpu_id(index);
            card.minor = index as u32;
        }
        Answer { result: Ok(()), output: bytemuck::cast_slice(&cards).into() }
    }

    fn card_of_new_device(&self, call: &Call, parameters: u64) -> Status<usize> {
        let wanted = call.read::<DeviceParameters>(parameters)?.instance;
        let card =
            (0..self.cards()).find(|card| instance(*card) == wanted).ok_or(status::BAD_CLASS)?;
        if call.caller_has_open(Node::Card(card)) { Ok(card) } else { Err(status::FORBIDDEN) }
    }

    fn allocate(&self, call: &Call, args: &AllocArgs) -> Status<u32> {
        if args.class == class::CLIENT {
            let pid = call.caller.pid().ok_or(status::BAD_CLIENT)?;
            return Ok(self.clients().add(call.file, pid));
        }
        let parent = self.with_client(call, args.client, |client| client.object(args.parent))?;
        let fits_parent = match args.class {
            class::DEVICE | class::MPS => parent.class == class::CLIENT,
            class::SUBDEVICE | class::TSG => parent.class == class::DEVICE,
            new if class::is_channel(new) => [class::TSG, class::DEVICE].contains(&parent.class),
            new if class::is_compute(new) => class::is_channel(parent.class),
            _ => true,
        };
        if !fits_parent {
            return Err(status::BAD_PARENT);
        }
        let card = match args.class {
            class::DEVICE => Some(self.card_of_new_device(call, args.parameters)?),
            _ => parent.card,
        };
        let object = Object::new(args.class, args.parent, card);
        self.pay_for_memory(&[object]);
        self.with_client(call, args.client, |client| client.add(args.handle, object))
    }

    fn free(&self, call: &Call, args: &FreeArgs) -> Status {
        let removed = self.with_client(call, args.client, |client| {
            client.object(args.handle).map(|_| client.remove(args.handle))
        })?;
        if args.handle == args.client {
            let mut clients = self.clients();
            clients.all.remove(&args.client);
            if removed.iter().any(|object| class::is_channel(object.class)) {
                clients.begin_to_free(args.client);
            }
        }
        self.tear_down(&removed);
        Ok(())
    }
}

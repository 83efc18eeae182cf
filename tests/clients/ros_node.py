"""A ROS 2 node on a multi-threaded executor. Its arguments are topics.

A message on one of them runs a kernel of that many milliseconds. The callback first names
its thread after the topic, since any thread of the pool may get it. Without topics, the node
publishes what each line of input says. With `--every PERIOD KERNEL TOPIC`, in milliseconds, it
has one thread, whose timer runs a kernel and publishes. With `--on TOPIC`, it has one thread
that subscribes.
"""

import ctypes
import sys
import time
from functools import partial

import rclpy
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.executors import MultiThreadedExecutor
from rclpy.utilities import remove_ros_args
from std_msgs.msg import UInt32

PR_SET_NAME = 15
NON_BLOCKING = 1


class Gpu:
    def __init__(self):
        self.cuda = ctypes.CDLL("libcuda.so.1")
        self.call("cuInit", 0)
        self.context = self.create("cuDevicePrimaryCtxRetain", 0)
        self.call("cuCtxSetCurrent", self.context)
        module = self.create("cuModuleLoadData", b"the emulator reads no code")
        self.kernel = self.create("cuModuleGetFunction", module, b"spin")

    def call(self, name, *arguments):
        assert getattr(self.cuda, name)(*arguments) == 0, name

    def create(self, name, *arguments):
        handle = ctypes.c_void_p()
        self.call(name, ctypes.byref(handle), *arguments)
        return handle

    def run(self, topic, stream, message):
        ctypes.CDLL(None).prctl(PR_SET_NAME, topic.encode())
        length = ctypes.c_uint64(message.data * 1_000_000)
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(length))
        self.call("cuCtxSetCurrent", self.context)
        self.call("cuLaunchKernel", self.kernel, 1, 1, 1, 1, 1, 1, 0, stream, parameters, None)
        self.call("cuStreamSynchronize", stream)


def subscribe(node, topics):
    gpu = Gpu()
    for topic in topics:
        callback = partial(gpu.run, topic, gpu.create("cuStreamCreate", NON_BLOCKING))
        group = MutuallyExclusiveCallbackGroup()
        node.create_subscription(UInt32, topic, callback, 10, callback_group=group)
    print(0, flush=True)
    rclpy.spin(node, MultiThreadedExecutor(num_threads=4))


def tick(node, period, kernel, topic):
    gpu = Gpu()
    message = UInt32(data=int(kernel))
    publisher = node.create_publisher(UInt32, topic, 10)

    def work():
        gpu.run(topic, None, message)
        publisher.publish(message)

    node.create_timer(int(period) / 1000, work)
    print(0, flush=True)
    rclpy.spin(node)


def listen(node, topic):
    node.create_subscription(UInt32, topic, partial(Gpu().run, topic, None), 10)
    print(0, flush=True)
    rclpy.spin(node)


def publish(node):
    publishers = {}
    for line in sys.stdin:
        topic, milliseconds = line.split()
        if topic not in publishers:
            publishers[topic] = node.create_publisher(UInt32, topic, 10)
        while publishers[topic].get_subscription_count() == 0:
            time.sleep(0.01)
        publishers[topic].publish(UInt32(data=int(milliseconds)))
        print(0, flush=True)


rclpy.init()
own_node = rclpy.create_node("unnamed")
match remove_ros_args(sys.argv)[1:]:
    case []:
        publish(own_node)
    case ["--every", *own_words]:
        tick(own_node, *own_words)
    case ["--on", own_topic]:
        listen(own_node, own_topic)
    case own_topics:
        subscribe(own_node, own_topics)

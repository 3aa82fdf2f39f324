"""A device named "gpu" that computes on the CPU, is as strict as CUDA, and counts what takes time there.

It refuses mixed devices, and any use of memory that is not ordered after another stream's. A copy to pinned memory
arrives only when an event has said so. It is the host's second card, so a new thread starts on the wrong one.
Importing this changes torch for good, so only a rank's own process may.
"""

import contextlib
import functools
import itertools
import threading
import weakref
from collections import Counter, defaultdict

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torch_asydagp.kernels import fused, lane, operands

_setup_privateuseone_for_python_backend("gpu")
GPU = torch.device("gpu", 0)
COUNTS = defaultdict(Counter)  # By thread: "launches", "syncs", "bytes_up" and "bytes_down".
WATCHERS = []  # Called with the amounts, before they are counted.
MEMORY = Counter()  # The bytes in use "now", and at the "peak".
_WAITING_OPS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_linalg_check_errors", "is_nonzero"}
_FREE_OPS = {"empty_like", "new_empty", "new_empty_strided", "detach", "alias"}
_lock, _thread, _on_host = threading.RLock(), threading.local(), Counter()
_capturing = set()


def count(**amounts):
    for watcher in WATCHERS:
        watcher(amounts)
    COUNTS[threading.current_thread().name].update(amounts)


def _call(what):
    """CUDA works on the calling thread's current device, and lets no thread spoil another's capture."""
    if not getattr(_thread, "is_here", threading.current_thread() is threading.main_thread()):
        raise RuntimeError(f"{what} has opened a context on the first card")
    if _capturing - {threading.current_thread()} and not getattr(_thread, "is_relaxed", False):
        raise RuntimeError(f"{what} is not permitted while another thread captures a graph")


@contextlib.contextmanager
def capturing():
    _capturing.add(threading.current_thread())
    try:
        yield
    finally:
        _capturing.clear()


def set_device(_, is_here=True):
    _thread.is_here = is_here


@contextlib.contextmanager
def _device_index(index):
    before = vars(_thread).get("is_here", threading.current_thread() is threading.main_thread())
    set_device(index)
    try:
        yield
    finally:
        set_device(index, before)


class Stream:
    """`clock` holds, for each stream, how many of its operations come before this one's next."""

    def __init__(self, device=None, priority=0):
        self.clock, self.deliveries = Counter(), []

    def __enter__(self):
        assert self not in getattr(_thread, "streams", []), "torch.Stream is not reentrant in every release"
        _thread.streams = [*getattr(_thread, "streams", []), self]

    def __exit__(self, *error):
        _thread.streams.pop()
        _call("leaving a stream")

    def record_event(self):
        with _lock:
            return Event(self.clock | _on_host, self)

    def wait_event(self, event):
        with _lock:
            self.clock |= event.clock

    def wait_stream(self, stream):
        self.wait_event(stream.record_event())

    def synchronize(self):
        self.record_event().synchronize()


class Event:
    def __init__(self, clock, stream):
        self.clock, self._stream, self._was_asked = clock, stream, False

    def query(self):
        """It is not done at the first time of asking, unless the host has waited for it."""
        _call("asking an event")
        is_done, self._was_asked = self._was_asked or self.clock[self._stream] <= _on_host[self._stream], True
        if is_done:
            self._complete()
        return is_done

    def synchronize(self):
        count(syncs=1)
        self._complete()

    def _complete(self):
        with _lock:
            _on_host.update(self.clock - _on_host)
            while (waiting := self._stream.deliveries) and waiting[0][0] <= self.clock[self._stream]:
                _, target, values = waiting.pop(0)
                target.copy_(values)


DEFAULT_STREAM = Stream()


def current_stream(device=None):
    return (getattr(_thread, "streams", None) or [DEFAULT_STREAM])[-1]


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=GPU
        )
        tensor.held, storage = values, values.untyped_storage()
        with _lock:
            if "is_counted" not in vars(storage):
                storage.is_counted = weakref.finalize(storage, MEMORY.subtract, now=storage.nbytes())
                MEMORY["now"] += storage.nbytes()
                MEMORY["peak"] = max(MEMORY["peak"], MEMORY["now"])
        return tensor

    def data_ptr(self):
        return self.held.data_ptr()

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __deepcopy__(self, memo):
        return self.clone()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, **_):
        raise TypeError("can't convert a gpu tensor to numpy")

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch._C.TensorBase.data.__set__(self, other)
        self.held = other.held

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return _run(op, args, dict(kwargs or {}))


def _run(op, args, kwargs):
    name, tensors = op.__name__.split(".")[0], _tensors_in([*args, *kwargs.values()])
    to_host = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
    if name == "copy_" and isinstance(args[0], OnDevice) != isinstance(args[1], OnDevice):
        return _transfer(*args, **kwargs)
    if name == "_to_copy" and to_host:
        return _transfer(torch.empty(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype, device="cpu"), args[0])
    if any(each.ndim and not isinstance(each, OnDevice) for each in tensors) and not name.startswith("index"):
        raise RuntimeError(f"Expected all tensors to be on the same device, but found gpu:0 and cpu ({op})")
    if not (op.is_view or name in _FREE_OPS):
        written = [args[at] if at < len(args) else kwargs.get(key) for at, key in _written_by(op)]
        _launch(tensors, _tensors_in(written), _launches(name, args))
    if name in _WAITING_OPS:
        current_stream().synchronize()
    kwargs |= {"device": "cpu"} if kwargs.get("device") is not None else {}
    given = {id(_held(each)): each for each in tensors}

    def wrap(result):
        if not torch.is_tensor(result) or to_host:
            return result
        if id(result) in given and not op.is_view:
            return given[id(result)]
        if not (op.is_view or name in _FREE_OPS):
            result.untyped_storage().uses = {(current_stream(), True): current_stream().clock[current_stream()]}
        return OnDevice(result)

    return _map(wrap, op(*_map(_held, args), **{key: _map(_held, value) for key, value in kwargs.items()}))


@functools.cache
def _written_by(op):
    arguments = enumerate(op._schema.arguments)
    return [(at, each.name) for at, each in arguments if each.alias_info and each.alias_info.is_write]


def _tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in _tensors_in(each)]
    return [value] if isinstance(value, torch.Tensor) else []


def _map(function, value):
    """torch's tree_map would take most of the time."""
    return type(value)([_map(function, each) for each in value]) if isinstance(value, list | tuple) else function(value)


def _launches(name, args):
    """CUDA takes a list in one kernel only if its tensors are of one kind, and dense."""
    if not name.startswith("_foreach"):
        return 1
    lists = [each for each in args if isinstance(each, list) and torch.is_tensor(each[0])]
    kinds = {tuple((each.dtype, each.is_contiguous()) for each in row) for row in zip(*lists, strict=True)}
    return 1 if len(kinds) == 1 and all(is_dense for _, is_dense in kinds.pop()) else len(lists[0])


def _launch(read, written, launches=1):
    count(launches=launches)
    with _lock:
        stream = current_stream()
        stream.clock |= _on_host
        stream.clock[stream] += 1
        for tensor, writes in (*((each, False) for each in read), *((each, True) for each in written)):
            if isinstance(tensor, OnDevice):
                uses = vars(tensor.held.untyped_storage()).setdefault("uses", {})
                if any((writes or wrote) and stream.clock[other] < at for (other, wrote), at in uses.items()):
                    raise RuntimeError("a race: this stream has not waited for another that uses the same memory")
                uses[stream, writes] = stream.clock[stream]


def _transfer(target, source, non_blocking=False):
    is_up, stream = isinstance(target, OnDevice), current_stream()
    count(**{"bytes_up" if is_up else "bytes_down": source.nbytes})
    _launch([source], [target])
    if not (non_blocking and hasattr((source if is_up else target).untyped_storage(), "is_page_locked")):
        stream.synchronize()
    elif not is_up:
        stream.deliveries.append(
            (stream.clock[stream], target.fill_(-1 if target.is_signed() else 255), source.held.clone())
        )
        return target
    _held(target).copy_(_held(source))
    return target


def _held(value):
    return value.held if isinstance(value, OnDevice) else value


def _empty(*shape, pin_memory=False, _real=torch.empty, **options):
    tensor = _real(*shape, **options)
    if pin_memory:
        if threading.current_thread() is not threading.main_thread():
            _call("pinning memory")
        tensor.untyped_storage().is_page_locked = True
    return tensor


def use_triton(is_used=True):
    """Have Triton's kernels serve this device, in its interpreter."""
    fused.serves = lambda device: is_used and device.type == "gpu"


def _launch_kernel(kernel, programs, device, *arguments):
    from tests.support.interpreter import launch

    tensors = _tensors_in(arguments)
    assert all(isinstance(each, OnDevice) for each in tensors), "a kernel cannot read the host's memory"
    before = [each.held.clone() for each in tensors]
    launch(kernel, programs, device, *_map(_held, arguments))
    has_changed = (
        not torch.equal(each.held.view(torch.uint8), old.view(torch.uint8))
        for each, old in zip(tensors, before, strict=True)
    )
    _launch(tensors, list(itertools.compress(tensors, has_changed)))


def _factory(make):
    return lambda *args, dtype=None, **_: OnDevice(make(*args, dtype=dtype, device="cpu"))


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", lambda source, target, non_blocking=False: _transfer(target, source), "PrivateUse1")
for _name, _make in (
    ("empty.memory_format", torch.empty),
    ("empty_strided", torch.empty_strided),
    ("arange.start", torch.arange),
    ("arange.start_step", torch.arange),
):
    _library.impl(_name, _factory(_make), "PrivateUse1")
torch.empty, torch.Stream, torch.accelerator.current_stream = _empty, Stream, current_stream
torch.accelerator.set_device_index, torch.accelerator.device_index = set_device, _device_index
lane._ignore_captures, fused.launch = lambda _: setattr(_thread, "is_relaxed", True), _launch_kernel
operands.PLAIN_TYPES.add(OnDevice)
torch.autograd.set_multithreading_enabled(False)

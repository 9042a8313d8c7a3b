"""A stand-in for the part of CuPy that magnusgen uses. Kernels are compiled by g++, and run under `shim.hpp`.

It is stricter than CuPy: host and device arrays never mix, fresh memory holds NaN, and any other name is an error.
"""

import hashlib
import operator
import os
import subprocess
import weakref
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np

SHIM = Path(__file__).with_name("shim.hpp")
METHODS = {"reshape", "ravel", "swapaxes", "view", "take", "astype", "copy", "all", "any", "sum", "mean", "max", "min"}


class KernelFault(AssertionError):
    """The shim or a sanitizer has found a fault."""


class CUDARuntimeError(RuntimeError):
    pass


def unwrapped(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was mixed with device arrays")
    if isinstance(value, tuple):
        return tuple(map(unwrapped, value))
    return value.held if isinstance(value, ndarray) else value


class ndarray:
    __module__ = "cupy"

    def __init__(self, device, held):
        self.device, self.held = device, np.asarray(held)
        device.account(self.held)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, function, method, *operands):
        """CuPy answers with its own function of that name."""
        self.device.record("ndarray.__array_ufunc__")
        return getattr(self.device.cupy, function.__name__)(*operands)

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "nbytes"):
            self.device.record(f"ndarray.{name}")
            return getattr(self.held, name)
        if name not in METHODS:
            raise AttributeError(name)

        def method(*arguments, **keywords):
            self.device.record(f"ndarray.{name}", (self, *arguments), keywords)
            return ndarray(self.device, getattr(self.held, name)(*unwrapped(arguments), **keywords))

        return method

    def get(self, *, out=None):
        self.device.record("ndarray.get", (self,), {} if out is None else {"out": out})
        if out is None:
            return self.held.copy()
        assert (out.shape, out.dtype, out.flags.c_contiguous) == (self.shape, self.dtype, True)
        out[...] = self.held

    def __setitem__(self, place, value):
        self.held[unwrapped(place)] = unwrapped(value)

    def __len__(self):
        return len(self.held)

    def __int__(self):
        return int(self.held)

    def __bool__(self):
        return bool(self.held)


def _define(name):
    def method(self, *others):
        with np.errstate(all="ignore"):
            return ndarray(self.device, getattr(operator, f"__{name}__")(self.held, *unwrapped(others)))

    setattr(ndarray, f"__{name}__", method)


for _name in ("getitem", "add", "sub", "mul", "pow", "abs", "eq", "ne", "and"):
    _define(_name)


class Device:
    """`cupy` is the module to import. `calls` and `launches` list what was done with it."""

    def __init__(self, folder):
        self.folder, self.sanitizer, self.edit = folder, None, lambda source: source
        self.memory, self.used, self.driver, self.n_devices = 1 << 30, 0, 13000, 1
        self.built_for, self.capability, self.has_watchdog = 13, (8, 0), False
        self.local_bytes = 32  # of each thread of every kernel
        self.calls, self.launches, self._counted = [], [], set()
        self.cupy = ModuleType("cupy")
        self.cupy.__version__ = "stand-in"
        self.cupy.cuda = SimpleNamespace(runtime=ModuleType("runtime"))
        self.cupy.cuda.runtime.CUDARuntimeError = CUDARuntimeError
        self.cupy.cuda.runtime.cudaDevAttrKernelExecTimeout = 17
        self.cupy.cuda.nvrtc = SimpleNamespace()
        self.functions = self._functions()
        for path, function in self.functions.items():
            owner, _, name = f"cupy.{path}".rpartition(".")
            setattr(operator.attrgetter(owner)(self), name, self._recorded(path, function))

    def _functions(self):
        pool = {"free_bytes": lambda: 0, "used_bytes": lambda: self.used, "get_limit": lambda: 0}
        pool["free_all_blocks"] = lambda: None
        pool = {name: self._recorded(f"cuda.MemoryPool.{name}", method, True) for name, method in pool.items()}
        card = {"name": b"Stand-in", "totalGlobalMem": 40e9}
        card |= {"multiProcessorCount": 108, "maxThreadsPerMultiProcessor": 2048}
        return {
            "empty": self._empty,
            "zeros": lambda shape, dtype: ndarray(self, np.zeros(shape, dtype)),
            "asarray": lambda array: array if isinstance(array, ndarray) else ndarray(self, np.array(array)),
            "ascontiguousarray": lambda array, dtype: ndarray(self, np.ascontiguousarray(unwrapped(array), dtype)),
            "isfinite": lambda array: ndarray(self, np.isfinite(unwrapped(array))),
            "RawModule": self._module,
            "get_default_memory_pool": lambda: SimpleNamespace(**pool),
            "cuda.nvrtc.getVersion": lambda: (self.built_for, 0),
            "cuda.nvrtc.getSupportedArchs": lambda: ({12: 50, 13: 75}[self.built_for], 80, 90),
            "cuda.runtime.driverGetVersion": lambda: self.driver,
            "cuda.runtime.getDeviceCount": self._count,
            "cuda.runtime.getDevice": lambda: 0,
            "cuda.runtime.getDeviceProperties": lambda index: card | dict(zip(("major", "minor"), self.capability)),
            "cuda.runtime.deviceGetAttribute": lambda attribute, index: {17: self.has_watchdog}[attribute],
            "cuda.runtime.memGetInfo": lambda: (self.memory - self.used, self.memory),
        }

    def record(self, path, arguments=None, keywords=()):
        """The number of positional arguments and the keywords, or None for an attribute."""
        self.calls.append((path, None if arguments is None else len(arguments), tuple(keywords)))

    def _recorded(self, path, function, is_method=False):
        def call(*arguments, **keywords):
            self.record(path, (None,) * is_method + arguments, keywords)
            return function(*arguments, **keywords)

        return call

    def account(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) not in self._counted:
            self._counted.add(id(array))
            self.used += array.nbytes
            weakref.finalize(array, self._release, id(array), array.nbytes)
        if self.used > self.memory:
            raise MemoryError(f"{self.used} bytes on a device that has {self.memory}")

    def _release(self, identity, n_bytes):
        self._counted.remove(identity)
        self.used -= n_bytes

    def _empty(self, shape, dtype):
        array = np.empty(shape, dtype)
        array.reshape(-1).view(np.uint8)[:] = 0xFF
        return ndarray(self, array)

    def _count(self):
        if self.driver < 1000 * self.built_for:
            raise CUDARuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
        if not self.n_devices:
            raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
        return self.n_devices

    def _module(self, *, code, options):
        assert isinstance(options, tuple) and code.isascii()

        def get_function(name):
            kernel = self._recorded(
                "RawKernel.__call__", lambda *launch: self._launch(code, options, name, *launch), True
            )
            self.record("RawKernel.local_size_bytes")
            kernel.local_size_bytes = self.local_bytes
            return kernel

        return SimpleNamespace(get_function=self._recorded("RawModule.get_function", get_function, True))

    def _program(self, code, options, name):
        text = (
            f"{self.edit(code)}\nint main() {{ return shim::launch<magnusgen::{name}>(magnusgen::BLOCK_THREADS); }}\n"
        )
        flags = [option for option in options if option.startswith(("-D", "--std"))]
        flags += ["-ffp-contract=off"] * ("--fmad=false" in options)
        flags += [f"-fsanitize={self.sanitizer}", "-g1"] if self.sanitizer else []
        program = self.folder / hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:24]
        if not program.exists():
            command = ["g++", *flags, "-pthread", "-include", SHIM, "-x", "c++", "-", "-o", program]
            compiled = subprocess.run(command, input=text, text=True, capture_output=True)
            assert compiled.returncode == 0, compiled.stderr[:4000]
        return program

    def _launch(self, code, options, name, grid, block, arguments):
        assert all(type(sizes) is tuple and type(sizes[0]) is int for sizes in (grid, block))
        values = [_as_passed(argument) for argument in arguments]
        message = np.array([*grid, *block, len(values)], np.int64).tobytes()
        for argument, value in zip(arguments, values):
            head = [isinstance(argument, ndarray), ord(value.dtype.kind), value.itemsize, value.nbytes]
            message += np.array(head, np.int64).tobytes() + value.tobytes()
        environment = os.environ | {
            "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0",
            "ASAN_OPTIONS": "detect_leaks=0",
        }
        program = self._program(code, options, name)
        ran = subprocess.run([program], input=message, capture_output=True, env=environment, timeout=300)
        if ran.returncode:
            raise KernelFault(ran.stderr.decode(errors="replace")[:4000])
        for value, end in zip(values, np.cumsum([value.nbytes for value in values])):
            value.reshape(-1)[:] = np.frombuffer(ran.stdout[end - value.nbytes : end], value.dtype)
        settings = {key: int(value) for key, value in (o[2:].split("=") for o in options if o.startswith("-D"))}
        self.launches.append(SimpleNamespace(name=name, code=code, n_blocks=grid[0], **settings))


def _as_passed(argument):
    """CuPy passes an array's address whatever its strides, a NumPy scalar as it is, and a Python int as 64 bits."""
    if isinstance(argument, ndarray):
        assert argument.held.flags.c_contiguous
        return argument.held
    if isinstance(argument, np.ndarray):
        raise TypeError("a NumPy array was passed to a kernel")
    return np.array(argument, np.int64 if type(argument) is int else None)

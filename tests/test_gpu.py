"""A GPU against the CPU (`pytest -m gpu`), and the benchmark's CUDA kernel, which can also run on one CPU thread."""

import ctypes
import shutil
import subprocess

import cuda_peer
import gpu
import numpy as np
import pytest

import gec_jax

ONE_THREAD = """
#include <algorithm>
#include <cmath>
using std::min;
#define __device__
#define __global__
#define __shared__ static
struct float2 { float x, y; };
struct float4 { float x, y, z, w; };
struct { int x; } threadIdx{0}, blockDim{1}, blockIdx{0};
float2 make_float2(float x, float y) { return {x, y}; }
float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
float rsqrtf(float x) { return 1 / sqrtf(x); }
void __syncthreads() {}
template <typename T> T atomicAdd(T* at, T more) { T old = *at; *at += more; return old; }
void atomicOr(unsigned* at, unsigned bits) { *at |= bits; }
%s
extern "C" void run(int blocks, const int* counts, const float* popularity, float* hit) {
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) realization(0, counts, popularity, hit);
}
"""


@pytest.mark.gpu
def test_a_gpu_agrees_with_the_cpu():
    with gpu.process("gpu") as card, gpu.process("cpu") as cpu:
        if card.submit(gpu.device_name).result() == "cpu":
            pytest.skip("JAX finds no GPU.")
        found, expected = [pool.submit(gpu.figures) for pool in (card, cpu)]
        assert [row for row in gpu.differences(found.result(), expected.result()) if not row[-1]] == []


def test_a_difference_and_a_broken_cap_are_seen():
    found = {"gec": {"hit": 0.5, "share stored": 0.302}, "capped-gec": {"items over the cap": 1}}
    expected = found | {"gec": {"hit": 0.5, "share stored": 0.3}}
    assert [row[-1] for row in gpu.differences(found, expected)] == [True, False, False]


@pytest.mark.full_size
@pytest.mark.skipif(shutil.which("g++") is None, reason="It needs g++.")
def test_the_cuda_kernel_gives_the_same_hit_rate(tmp_path):
    case, hits = cuda_peer.Case(side=40.0, items=40, zipf=0.8), np.zeros(3000, np.float32)
    (tmp_path / "peer.cpp").write_text(ONE_THREAD % cuda_peer.source(case))
    subprocess.run(["g++", "-O2", "-shared", "-fPIC", "peer.cpp", "-o", "peer.so"], cwd=tmp_path, check=True)
    arrays = [*cuda_peer.inputs(case, len(hits)), hits]
    ctypes.CDLL(str(tmp_path / "peer.so")).run(len(hits), *(each.ctypes.data_as(ctypes.c_void_p) for each in arrays))
    own = gec_jax.simulate("gec", **case._asdict(), realizations=128)
    assert abs(hits.mean() - own.hit) < 4 * np.hypot(own.hit_se, hits.std() / np.sqrt(len(hits)))

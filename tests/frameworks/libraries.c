/* Calls the stand-ins for cuBLAS, cuBLASLt and cuDNN by NVIDIA's own headers. Each of its
 * kernels has 2^33 multiplications; the comments say at which speed. */
#include "../clients/common.h"
#include <cublasLt.h>
#include <cublas_v2.h>
#include <cudnn.h>

#define EXPECT(call, result) MUST((int)(call) != (int)(result))

static void *memory;
static const float one = 1;

static void blas(cudaStream_t stream)
{
    cublasHandle_t handle;
    MUST(cublasCreate(&handle) || cublasSetStream(handle, stream));
    /* 1 */
    MUST(cublasSgemm(handle, CUBLAS_OP_N, CUBLAS_OP_T, 1024, 2048, 4096, &one, memory, 1024, memory, 2048, &one, memory, 1024));
    /* 1 */
    MUST(cublasSgemmStridedBatched(handle, CUBLAS_OP_N, CUBLAS_OP_N, 1024, 1024, 1024, &one, memory, 1024, 0, memory, 1024, 0,
                                   &one, memory, 1024, 0, 8));
    /* 8 */
    MUST(cublasGemmEx(handle, CUBLAS_OP_N, CUBLAS_OP_N, 2048, 2048, 2048, &one, memory, CUDA_R_16F, 2048, memory, CUDA_R_16F,
                      2048, &one, memory, CUDA_R_16F, 2048, CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT));
    EXPECT(cublasSgemm(handle, CUBLAS_OP_N, CUBLAS_OP_N, 8, 8, 8, &one, memory, 7, memory, 8, &one, memory, 8),
           CUBLAS_STATUS_INVALID_VALUE);
    MUST(cublasDestroy(handle));
    EXPECT(cublasSetStream(handle, stream), CUBLAS_STATUS_NOT_INITIALIZED);
}

static void light_blas(cudaStream_t stream)
{
    cublasLtHandle_t handle;
    cublasLtMatmulDesc_t product;
    cublasLtMatrixLayout_t a, b, c;
    cublasOperation_t transposed = CUBLAS_OP_T;
    MUST(cublasLtCreate(&handle) || cublasLtMatmulDescCreate(&product, CUBLAS_COMPUTE_32F_FAST_TF32, CUDA_R_32F));
    MUST(cublasLtMatrixLayoutCreate(&a, CUDA_R_32F, 4096, 1024, 4096));
    MUST(cublasLtMatrixLayoutCreate(&b, CUDA_R_32F, 4096, 2048, 4096));
    MUST(cublasLtMatrixLayoutCreate(&c, CUDA_R_32F, 1024, 2048, 1024));
#define MULTIPLY cublasLtMatmul(handle, product, &one, memory, a, memory, b, &one, memory, c, memory, c, NULL, NULL, 0, stream)
    EXPECT(MULTIPLY, CUBLAS_STATUS_INVALID_VALUE);
    MUST(cublasLtMatmulDescSetAttribute(product, CUBLASLT_MATMUL_DESC_TRANSA, &transposed, sizeof transposed));
    /* 4 */
    MUST(MULTIPLY);
}

static void dnn(cudaStream_t stream)
{
    cudnnHandle_t handle;
    cudnnTensorDescriptor_t input, output;
    cudnnFilterDescriptor_t filters;
    cudnnConvolutionDescriptor_t convolution;
    cudnnConvolutionFwdAlgoPerf_t best;
    cudnnDataType_t type;
    int n, c, h, w, count, sizes[4], strides[4];
    EXPECT(cudnnGetVersion(), CUDNN_VERSION);
    MUST(cudnnCreate(&handle) || cudnnSetStream(handle, stream) || cudnnCreateConvolutionDescriptor(&convolution));
    MUST(cudnnCreateTensorDescriptor(&input) || cudnnCreateTensorDescriptor(&output) || cudnnCreateFilterDescriptor(&filters));
    MUST(cudnnSetTensor4dDescriptor(input, CUDNN_TENSOR_NHWC, CUDNN_DATA_FLOAT, 2, 256, 128, 128));
    MUST(cudnnGetTensorNdDescriptor(input, 4, &type, &count, sizes, strides));
    MUST(memcmp(strides, (int[]){128 * 128 * 256, 1, 128 * 256, 256}, sizeof strides));
    MUST(cudnnSetFilter4dDescriptor(filters, CUDNN_DATA_FLOAT, CUDNN_TENSOR_NHWC, 256, 256, 4, 4));
    MUST(cudnnSetConvolution2dDescriptor(convolution, 1, 1, 2, 2, 1, 1, CUDNN_CROSS_CORRELATION, CUDNN_DATA_FLOAT));
    MUST(cudnnGetConvolution2dForwardOutputDim(convolution, input, filters, &n, &c, &h, &w));
    MUST(cudnnGetConvolutionForwardAlgorithm_v7(handle, input, filters, convolution, output, 1, &count, &best));
#define CONVOLVE cudnnConvolutionForward(handle, &one, input, memory, filters, memory, convolution, best.algo, NULL, best.memory, &one, output, memory)
    EXPECT(CONVOLVE, CUDNN_STATUS_BAD_PARAM);
    MUST(cudnnSetTensor4dDescriptor(output, CUDNN_TENSOR_NHWC, CUDNN_DATA_FLOAT, n, c, h, w));
    /* 4 */
    MUST(CONVOLVE);
    MUST(cudnnSetConvolutionMathType(convolution, CUDNN_FMA_MATH));
    /* 1 */
    MUST(CONVOLVE);
}

int main(void)
{
    cudaStream_t stream;
    MUST(cudaMalloc(&memory, 1 << 28) || cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking));
    blas(stream);
    light_blas(stream);
    dnn(stream);
    return cudaStreamSynchronize(stream);
}

#!/bin/sh
# Usage, at the root of a clone: install.sh VENV CUDA FAISS
# Makes the image's virtual environment. CUDA is 12 or 13; FAISS is gpu, cpu or none.
set -eu
venv=$1 cuda=$2 faiss=$3

# Every build of FAISS owns the same folder, so exactly one may be installed.
case "$cuda-$faiss" in
    12-gpu) set -- "faiss-gpu>=1.15.1" ;;
    13-gpu) set -- "faiss-gpu-cuvs>=1.15.1" ;;  # 1.15.0 allows a cuVS that it cannot load
    1[23]-cpu) set -- faiss-cpu ;;
    1[23]-none) set -- ;;
    *)
        echo "CUDA must be 12 or 13 and FAISS gpu, cpu or none, not '$cuda' and '$faiss'." >&2
        exit 2
        ;;
esac

python -m venv --upgrade-deps "$venv"  # an old pip cannot match FAISS's pin on cuVS
"$venv/bin/pip" install --no-cache-dir ".[cuda$cuda,dask,io,plot]" "$@"
"$venv/bin/pip" check
packages=$("$venv/bin/python" -c "import sysconfig; print(sysconfig.get_path('purelib'))")
# NVIDIA's wheels ship these variants, of about 100 MB each, which neither CuPy nor FAISS loads.
find "$packages/nvidia" \( -name "libcusolverMg.*" -o -name "libnvrtc*.alt.*" \) -delete
[ "$faiss" = none ] || "$venv/bin/python" -c "import faiss"

# Python runs the imports of a .pth file as it starts, so this holds for any entry point.
cp "$(dirname "$0")/user_cache.py" "$packages/"
echo "import user_cache; user_cache.configure()" >"$packages/user_cache.pth"

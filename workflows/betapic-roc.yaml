# The paper's ROC experiment on the public copy of beta Pic, which is binned to 61 frames and
# cropped to 101 px, and so takes lower ranks and fewer separations. Remove the planet first:
#
#     llsg fit betapic.zarr --at 58.6 35.6 -o fit
#     llsg roc fit/empty.zarr --config workflows/betapic-roc.yaml -o betapic-roc
#
methods:
  - llsg:rank=5
  - pca:rank=10
separations: [2, 4, 6, 8]
realizations: 2000

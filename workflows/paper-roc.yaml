# Figures 5 and 6 of the LLSG paper, for a target without a planet that reaches 14.5 FWHM:
#
#     llsg roc TARGET --config workflows/paper-roc.yaml -o paper-roc
#
methods:
  - llsg:rank=15
  - pca:rank=15
separations: [2, 4, 6, 8, 10, 14]  # in FWHM, which is about lambda/D
realizations: 600                  # of each method: the paper's 100 at each separation
noise_range: [0.5, 5]              # fluxes, in units of the noise after classical ADI

"""NIfTI, NRRD and MetaImage files, which are written with SimpleITK but not read with it.

ITK 5.4 returns voxels for a NIfTI file that is cut short and for a MetaImage file whose compressed
data is damaged, follows a header to any path, and prints MetaImage's errors itself. It reads
neither NIfTI-2, a sheared sform nor bzip2, and ignores NRRD's units. A guard against all that has
to parse each header and unpack every voxel, which leaves ITK nothing to do.
"""

// A limb along x: bone in muscle under a layer of fat, with electrode discs imprinted on its skin.
// Electrode k lies at (x_k, y_k) along the skin from the top of the limb's middle. Units: metres.
SetFactory("OpenCASCADE");
DefineConstant[
  length = 0.18, radius = 0.04, fat = 0.005, bone_radius = 0.01, bone_offset = -0.015,
  size = 0.002,  // of the cells under the electrodes
  electrodes = 65, disc = 0.002
];
For k In {0 : electrodes - 1}
  DefineConstant[ x~{k} = 0.008 * (k % 13 - 6), y~{k} = 0.008 * (Floor(k / 13) - 2) ];
EndFor
L = length; R = radius; eps = 1e-4 * R;
Cylinder(1) = {-L / 2, 0, 0, L, 0, 0, R};
Cylinder(2) = {-L / 2, 0, 0, L, 0, 0, R - fat};
Rotate {{1, 0, 0}, {0, 0, 0}, Pi} { Volume{1, 2}; }  // the seams, away from the electrodes
Cylinder(3) = {-L / 2, 0, bone_offset, L, 0, 0, bone_radius};

// A disc is where a radial peg meets the skin.
x_low = L; x_high = -L; y_low = 4 * R; y_high = -4 * R;
For k In {0 : electrodes - 1}
  s = Sin(y~{k} / R); c = Cos(y~{k} / R);
  Cylinder(10 + k) = {x~{k}, R / 2 * s, R / 2 * c, 0, R * s, R * c, disc};
  x_low = Min(x_low, x~{k}); x_high = Max(x_high, x~{k});
  y_low = Min(y_low, y~{k}); y_high = Max(y_high, y~{k});
EndFor
outer() = Abs(Boundary{ Volume{1}; });
discs() = BooleanIntersection{ Surface{outer(0)}; }{ Volume{10 : 9 + electrodes}; Delete; };
BooleanFragments{ Volume{1, 2, 3}; Delete; }{ Surface{discs()}; Delete; }

r = bone_radius + eps;
bone() = Volume In BoundingBox{-L, -r, bone_offset - r, L, r, bone_offset + r};
r = R - fat + eps;
muscle() = Volume In BoundingBox{-L, -r, -r, L, r, r};
outside() = Volume{:};
outside() -= muscle();
muscle() -= bone();
skin() = Abs(CombinedBoundary{ Volume{:}; });
skin() -= Surface In BoundingBox{-L, -2 * R, -2 * R, eps - L / 2, 2 * R, 2 * R};
skin() -= Surface In BoundingBox{L / 2 - eps, -2 * R, -2 * R, L, 2 * R, 2 * R};
Physical Volume("bone") = {bone()};
Physical Volume("muscle") = {muscle()};
Physical Volume("fat") = {outside()};
Physical Surface("skin") = {skin()};
Physical Surface("electrodes") = {discs()};

// Cells grow with the distance from the grid, and from a tube in the muscle under its middle.
x_mid = (x_low + x_high) / 2; y_mid = (y_low + y_high) / 2;
along = Sprintf("max(abs(x - (%g)) - %g, 0)", x_mid, x_high - x_mid);
around = Sprintf("max(abs(%g * 2 * atan(y / (sqrt(y^2 + z^2) + z + 1e-12)) - (%g)) - %g, 0)", R, y_mid, y_high - y_mid);
below = Sprintf("(%g - sqrt(y^2 + z^2))", R);
r = Max(R - fat - 0.006, (R - fat) / 2);
off_axis = Sprintf("sqrt((y - (%g))^2 + (z - (%g))^2)", r * Sin(y_mid / R), r * Cos(y_mid / R));
Field[1] = MathEval;
Field[1].F = StrCat(Sprintf("%g + 0.5 * sqrt(", 1.15 * size), along, "^2 + ", around, "^2 + ", below, "^2)");
Field[2] = MathEval;
// The ends of a fibre shape its signals, so the tube is long even under a short grid.
beyond = Sprintf("max(abs(x - (%g)) - %g, 0)", x_mid, Max(x_high - x_mid, 0.048));
Field[2].F = StrCat(Sprintf("%g + 0.5 * sqrt(", size), beyond, "^2 + max(", off_axis, " - 0.005, 0)^2)");
// They also stay small enough to follow the bone, and to fit into a thin layer of fat.
Field[3] = MathEval;
Field[3].F = Sprintf("%g + abs(sqrt(y^2 + (z - (%g))^2) - %g)", 0.7 * bone_radius, bone_offset, bone_radius);
Field[4] = Min;
Field[4].FieldsList = {1, 2, 3};
Background Field = 4;
Mesh.MeshSizeMax = Min(4.5 * size * Max(1, R / 0.04), Min(0.3 * R, Sqrt(R * fat)));
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;

# Fails unless the tensor-core kernel's PTX, for each GPU, has both matrix products and the 16-byte loads and stores.
file(GLOB listings tensor_core_kernel*.ptx)
if(NOT listings)
  message(FATAL_ERROR "There is no PTX here: build the target `attention`")
endif()
foreach(listing ${listings})
  file(READ ${listing} ptx)
  foreach(instruction "wmma.mma.sync.aligned.row.col.m16n16k16.f32.f32"
                      "wmma.mma.sync.aligned.row.row.m16n16k16.f32.f32"
                      "ld.global[.a-z]*.(v4.[ub]32|v2.[ub]64)" "st.global[.a-z]*.(v4.[ub]32|v2.[ub]64)")
    if(NOT ptx MATCHES ${instruction})
      message(FATAL_ERROR "${listing} has no ${instruction}")
    endif()
  endforeach()
endforeach()

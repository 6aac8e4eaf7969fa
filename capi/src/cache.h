// cdedge's cache folder, which the Python runtime shares.
#pragma once

#include <cstdlib>
#include <string>

namespace cdedge {

// "" where it is unset. A set-user-ID program must not load code from, or write to, a place that its user names.
inline std::string variable(char const* name) {
    char const* value = secure_getenv(name);
    return value ? value : "";
}

// "" where the environment names none.
inline std::string cache_folder(char const* kind) {
    if (auto const own = variable("CDEDGE_CACHE"); !own.empty()) return own + "/" + kind;
    if (auto const user = variable("XDG_CACHE_HOME"); !user.empty()) return user + "/cdedge/" + kind;
    if (auto const home = variable("HOME"); !home.empty()) return home + "/.cache/cdedge/" + kind;
    return "";
}

}  // namespace cdedge
